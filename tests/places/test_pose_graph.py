import numpy as np
from jacobians import assert_gradient

from codevio_jax.geometry.host_rotations import exp, tangents
from codevio_jax.places.level_poses import Edge, compose, difference, inverse
from codevio_jax.places.pose_graph import GraphFit, PoseGraph
from codevio_jax.places.verification import PoseFit

NODES = 61
ANGLES = np.linspace(0, 2.4 * np.pi, NODES)  # Node 50 is where node 0 was.
CIRCLE = np.column_stack([5 * np.cos(ANGLES), 5 * np.sin(ANGLES), np.zeros(NODES), ANGLES])
FREE = range(1, NODES)


def edge(start, end, error, is_loop):
    measured = compose(inverse(CIRCLE[start]), CIRCLE[end]) + error
    return Edge(measured, np.diag([0.02, 0.02, 0.02, 0.003]) ** 2, 0.1, is_loop)


def drifted(*loops):
    """Each step turns a little too far, and climbs. A loop is (old, error)."""
    graph = PoseGraph()
    graph.add(0, CIRCLE[0])
    for node in FREE:
        step = edge(node - 1, node, [0, 0, 0.01, 0.001], False)
        graph.add(node, compose(graph.poses[node - 1], step.start_from_end))
        graph.link(node - 1, node, step)
    for old, error in loops:
        graph.link(old, old + 50, edge(old, old + 50, error, True))
    return graph


def worst_m(graph):
    return max(np.linalg.norm(pose[:3] - CIRCLE[node, :3]) for node, pose in graph.poses.items())


def test_true_loops_take_out_the_drift_and_a_false_one_does_not_fit():
    graph = drifted((0, 0.0), (1, 0.0), (2, 0.0), (4, [2.0, 2.0, 2.0, 0.0]))
    before = worst_m(graph)
    graph.optimize(FREE)
    assert [graph.fits(old, old + 50, graph.edges[old, old + 50]) for old in (0, 1, 2, 4)] == [True, True, True, False]
    assert worst_m(graph) < 0.3 * before


def test_taking_nodes_out_of_a_chain_leaves_the_others_solution():
    whole, thinned = drifted((0, 0.0)), drifted((0, 0.0))
    for node in range(1, 50, 2):
        thinned.contract(node)
    whole.optimize(FREE)
    thinned.optimize(list(thinned.poses)[1:])
    assert max(np.abs(difference(pose, whole.poses[node])).max() for node, pose in thinned.poses.items()) < 0.005


def test_drift_adds_up_along_the_surest_path():
    graph = drifted((0, 0.0))
    graph.add(NODES, np.zeros(4))
    drifts_m = graph.drifts_m([52])
    np.testing.assert_allclose([drifts_m[node] for node in (45, 3, NODES)], [0.7, 0.6, np.inf])


def test_an_edges_covariance_is_that_of_its_samples():
    random = np.random.default_rng(0)
    first, second = (Edge(random.normal(0, 2, 4), np.diag(random.uniform(1, 4, 4) * 1e-4), 0, False) for _ in range(2))
    samples = [random.multivariate_normal(each.start_from_end, each.covariance, 40_000) for each in (first, second)]
    found = first.then(second.reversed()).covariance
    np.testing.assert_allclose(np.cov(compose(samples[0], inverse(samples[1])).T), found, atol=0.03 * found.max())


def test_the_jacobian_is_the_numerical_one():
    fit = GraphFit.of(drifted((0, 0.0), (4, 0.1)), FREE)
    assert_gradient(fit.moved(np.random.default_rng(0).normal(0, 0.05, 4 * len(FREE))))


def test_the_jacobian_of_a_loops_pose_is_the_numerical_one():
    random = np.random.default_rng(0)
    rays = random.normal([3, 0, 0], 1, (2, 20, 3))
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    fit = PoseFit(
        rays[0], random.uniform(0.2, 0.5, 20), tangents(rays[1]), exp(np.array([0.01, 0.02, 0.3])), np.ones(3)
    )
    assert_gradient(fit.whitened(0.1, np.full(20, 0.1)))
