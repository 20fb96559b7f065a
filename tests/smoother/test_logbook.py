"""The tracks that the smoother is handed."""

from types import SimpleNamespace

import numpy as np

from codevio_jax.frontend.view import ImageTracks
from codevio_jax.sim import simulate_flight
from codevio_jax.smoother.logbook import Logbook


def logged(optics_px):
    """One point that stays where it is, seen through these optics."""
    calibration = simulate_flight(seconds=1.0).calibration
    focal_px, _, *centre = calibration.camera.intrinsics[:4]
    book, at_rest = Logbook(calibration), np.array([[40.0, 30.0]])
    for count, moved in enumerate(optics_px):
        pixels = at_rest + moved[:2] + moved[2] / focal_px * (at_rest - centre)
        book.images.append(ImageTracks(0.1 * count, 0.0, np.zeros(1, int), pixels))
        book.add_report(0.1 * count, SimpleNamespace(optics_px=moved))
    return book, at_rest


def test_what_a_stabiliser_and_focusing_did_is_undone():
    book, at_rest = logged(np.array([[4.0, -3.0, 6.0], [-4.0, 3.0, -6.0]] * 3))
    for image in book.rigid_images():
        np.testing.assert_allclose(image.pixels, at_rest, atol=1e-9)


def test_the_tracks_of_a_rigid_camera_stay_as_they_are():
    book, _ = logged(np.array([[0.2, -0.1, 3.5], [-0.2, 0.1, 2.5]] * 3))
    assert book.rigid_images() is book.images
