"""The map on refined poses, with a stand-in for the smoother that moves and scales the whole run."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from results.made_up_runs import START_NS, depth_map, estimate, pose, write_run

from codevio_jax.mapping import DenseMap
from codevio_jax.results.refined import Refined
from codevio_jax.results.written_keyframes import WrittenKeyframes


def test_keyframes_come_back_in_colour_at_the_refined_pose_and_scale(tmp_path):
    depth = np.full((48, 64), 50.0)
    depth[:10] = 70  # beyond what a depth file holds
    doubt_of_scale = 0.3  # which alone would leave no map
    keyframe = depth_map(depth, doubt_of_scale, colour=np.full((48, 64, 3), (200, 100, 30), np.uint8))
    write_run(tmp_path, [estimate(START_NS, pose(), (keyframe,))])
    points = np.column_stack([np.linspace(-20, 20, 30), np.zeros(30), np.full(30, 55.0)])
    refined = Refined(SimpleNamespace(points_seen=lambda *_: points), estimates=[], poses=np.empty((0, 4, 4)))

    written = WrittenKeyframes(tmp_path)
    written.add(replace(keyframe, scale_sigma=doubt_of_scale))
    dense_map = DenseMap()
    for item in written.at(pose((0, 0, 7))[None]):
        dense_map.add(refined.rescaled(item))
    mesh = dense_map.mesh()
    assert len(mesh.triangles) > 1000 and np.abs(mesh.colours - np.array([200, 100, 30])).max() <= 2
    np.testing.assert_allclose(mesh.positions[:, 2], 62, atol=0.1)
