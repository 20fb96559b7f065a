import numpy as np
import pytest
from jacobians import assert_gradient

from codevio_jax.geometry.host_rotations import exp
from codevio_jax.places import pose_graph
from codevio_jax.places.loops import Loop
from codevio_jax.places.path import CameraPath

NODES = 61
ANGLES = np.linspace(0, 2.4 * np.pi, NODES)  # Node 50 is where node 0 was.
CIRCLE = 5 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.zeros(NODES)])
YAW_DRIFT = np.linspace(0, 0.06, NODES)


def drifted():
    """Each step turned by the drift so far, and a little too high."""
    turns = exp(YAW_DRIFT[:, None] * (0, 0, 1.0))
    steps = np.einsum("nij,nj->ni", turns[:-1], np.diff(CIRCLE, axis=0) + np.array([0, 0, 0.01]))
    positions = np.cumsum(np.vstack([CIRCLE[0], steps]), axis=0)
    return CameraPath(10.0 * ANGLES, np.zeros(NODES, int), turns, positions)


def loop(path, old, new, error_m=0.0):
    shift = path.position[old] - path.position[new] + error_m
    return Loop(old, new, None, None, None, YAW_DRIFT[old] - YAW_DRIFT[new], shift, depth_m=1.0)


def test_true_loops_take_out_the_drift_and_a_false_one_is_dropped():
    path = drifted()
    loops = [*(loop(path, old, old + 50) for old in (0, 1, 2)), loop(path, 4, 54, error_m=2.0)]
    correction = pose_graph.optimize(path, loops)
    before, after = (np.linalg.norm(found - CIRCLE, axis=1).max() for found in (path.position, correction.position))
    assert [kept.old for kept in correction.loops] == [0, 1, 2]
    assert after < 0.3 * before


@pytest.mark.parametrize(("olds", "count"), [((0,), 0), ((0, 1), 2), ((0, 9), 0)])
def test_a_loop_that_moves_the_path_needs_another_near_it(olds, count):
    path = drifted()
    assert len(pose_graph.consistent([loop(path, old, old + 50) for old in olds], path)) == count


def test_the_jacobian_is_the_numerical_one():
    path = drifted()
    graph = pose_graph.PoseGraph.of(path, [loop(path, 0, 50), loop(path, 4, 54, error_m=0.1)])
    assert_gradient(graph.moved(np.random.default_rng(0).normal(0, 0.05, 4 * (NODES - 1))))
