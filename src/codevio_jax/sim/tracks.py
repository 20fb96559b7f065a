"""Feature tracks of a flight, without rendering it."""

from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.sim.flight import Flight

# Most of a KLT tracker's features are lost within a second or two, and a few last for as long as they are in view.
_MEDIAN_LIFE_S = 1.5
_LOG_LIFE_SIGMA = 1.2
_BORDER_PX = 5
_LEAST_FORWARD = 0.17  # 80 degrees off the axis
_CANDIDATES = 4096


class Tracks(NamedTuple):
    """One row per image and one column per slot. A feature keeps its slot for life."""

    ids: np.ndarray
    """(F, count); -1 where a slot is empty."""
    pixels: np.ndarray
    """(F, count, 2), with noise; 0 where a slot is empty."""
    depths: np.ndarray
    """(F, count), exact z-depth; 0 where a slot is empty."""


def simulate_tracks(flight: Flight, count: int = 200, sigma_px: float = 1.0, seed: int = 0) -> Tracks:
    """Follow points on the room's surfaces until they leave the view, are hidden or are lost.

    A slot stays empty for one image between two features.
    """
    rng = np.random.default_rng(seed)
    camera = flight.calibration.camera
    frames = len(flight.image_times_ns)
    bearings = _candidate_bearings(camera, rng)
    least_forward = _z(bearings).min()
    tracks = Tracks(
        ids=np.full((frames, count), -1), pixels=np.zeros((frames, count, 2)), depths=np.zeros((frames, count))
    )
    ids = np.full(count, -1)
    points = np.zeros((count, 3))
    last_frames = np.zeros(count)
    next_id = 0
    for frame, pose in enumerate(flight.world_from_camera(flight.capture_times_ns)):
        rotation = pose[:3, :3]
        origin = pose[:3, 3]
        new = ids < 0
        born = int(new.sum())
        rays = points - origin
        rays[new] = bearings[rng.integers(len(bearings), size=born)] @ rotation.T
        reach = flight.room.cast(origin, rays)
        points[new] = origin + rays[new] * reach[new, None]
        ids[new] = next_id + np.arange(born)
        next_id += born
        lives_s = rng.lognormal(np.log(_MEDIAN_LIFE_S), _LOG_LIFE_SIGMA, born)
        last_frames[new] = frame + lives_s * flight.sensors.image_rate_hz

        in_camera = (points - origin) @ rotation
        pixels = camera.project(in_camera)
        unhidden = new | (reach > 1 - 1e-6)
        seen = unhidden & (frame <= last_frames) & _in_view(camera, in_camera, pixels, least_forward)
        ids[~seen] = -1
        tracks.ids[frame] = ids
        tracks.depths[frame, seen] = _z(in_camera)[seen]
        tracks.pixels[frame, seen] = (pixels + rng.normal(0, sigma_px, pixels.shape))[seen]
    return tracks


def _z(vectors: np.ndarray) -> np.ndarray:
    _, _, z = vectors.T
    return z


def _candidate_bearings(camera: Camera, rng: np.random.Generator) -> np.ndarray:
    pixels = rng.uniform(_BORDER_PX, np.array([camera.width, camera.height]) - 1 - _BORDER_PX, (_CANDIDATES, 2))
    bearings = camera.unproject(pixels)
    return bearings[_z(bearings) > _LEAST_FORWARD]


def _in_view(camera: Camera, in_camera: np.ndarray, pixels: np.ndarray, least_forward: float) -> np.ndarray:
    # The test of the angle keeps out what a distortion polynomial folds back into the image.
    ahead = _z(in_camera) >= least_forward * np.linalg.norm(in_camera, axis=1) - 1e-9
    inside = (pixels >= _BORDER_PX) & (pixels <= np.array([camera.width, camera.height]) - 1 - _BORDER_PX)
    return ahead & inside.all(axis=1)
