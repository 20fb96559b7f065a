from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from codevio_jax.keyframes.window import _as_focused
from codevio_jax.models.optics import through_lens_at_rest
from codevio_jax.sim.sensors import default_rig


def test_a_keyframes_lens_has_the_zoom_that_the_filter_found():
    at_rest = default_rig().camera
    lens, optics_px = np.array(at_rest.intrinsics), np.array([0.0, 0.0, -8.0])
    report = SimpleNamespace(rig=SimpleNamespace(intrinsics=lens), optics_px=optics_px)
    points = np.array([[0.5, -0.3, 1.0], [-0.2, 0.4, 2.0]])
    imaged = replace(at_rest, intrinsics=tuple(_as_focused(report))).project(points)
    np.testing.assert_allclose(through_lens_at_rest(imaged, lens, optics_px), at_rest.project(points))
