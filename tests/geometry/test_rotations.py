import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from codevio_jax.geometry import host_rotations as host
from codevio_jax.geometry import rotations


def in_jax(function):
    def call(*arrays):
        with jax.enable_x64():
            return np.asarray(jax.jit(function)(*arrays))

    return call


def directions(count, seed=0):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@pytest.mark.parametrize("exp", [host.exp, in_jax(rotations.exp)], ids=["numpy", "jax"])
def test_exp_is_the_rotation_about_the_vector_from_zero_to_beyond_a_turn(exp):
    vectors = directions(8) * np.array([0, 1e-12, 1e-6, 1e-3, 1, np.pi, 2 * np.pi, 9])[:, None]
    np.testing.assert_allclose(exp(vectors), Rotation.from_rotvec(vectors).as_matrix(), atol=1e-12)


@pytest.mark.parametrize("skew", [host.skew, in_jax(rotations.skew)], ids=["numpy", "jax"])
@pytest.mark.parametrize("shape", [(3,), (3, 3), (2, 4, 3)])
def test_skew_is_the_cross_product(skew, shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    np.testing.assert_allclose((skew(a) @ b[..., None])[..., 0], np.cross(a, b), atol=1e-14)


@pytest.mark.parametrize("log", [host.small_angles, in_jax(jax.vmap(rotations.small_angle))], ids=["numpy", "jax"])
def test_small_angles_are_right_to_second_order(log):
    vectors = 0.01 * directions(20)
    np.testing.assert_allclose(log(Rotation.from_rotvec(vectors).as_matrix()), vectors, atol=0.01**3 / 5)


def test_fused_products_are_matrix_products():
    rng = np.random.default_rng(0)
    a, b, vector = rng.normal(size=(5, 2, 3)), rng.normal(size=(5, 3, 4)), rng.normal(size=(5, 3))
    np.testing.assert_allclose(in_jax(rotations.small_matmul)(a, b), a @ b, atol=1e-14)
    np.testing.assert_allclose(in_jax(rotations.rotate)(a, vector), np.einsum("nij,nj->ni", a, vector), atol=1e-14)


@pytest.mark.parametrize("count", [1, 2, 7, 8, 33])
def test_a_chain_applies_each_turn_in_the_axes_that_the_last_one_left(count):
    turns = np.random.default_rng(count).normal(size=(2, count, 3))
    for chained, steps in zip(host.chain(turns), turns, strict=True):
        expected = [Rotation.identity()]
        for step in steps:
            expected.append(expected[-1] * Rotation.from_rotvec(step))
        np.testing.assert_allclose(chained, [rotation.as_matrix() for rotation in expected], atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("thickness", [1.0, 0.0])
def test_the_best_rotation_is_recovered_and_is_no_mirror_even_for_vectors_in_a_plane(seed, thickness):
    rotation, original = Rotation.random(random_state=seed).as_matrix(), directions(10, seed) * (1, 1, thickness)
    np.testing.assert_allclose(host.best_rotation(original @ rotation.T, original), rotation, atol=1e-12)


def test_tangents_complete_a_right_handed_frame():
    normals = np.vstack([np.eye(3), -np.eye(3), directions(50)])
    frames = np.concatenate([host.tangents(normals), normals[:, None]], axis=1)
    np.testing.assert_allclose(frames @ frames.swapaxes(1, 2), np.tile(np.eye(3), (len(normals), 1, 1)), atol=1e-14)
    np.testing.assert_allclose(np.linalg.det(frames), 1.0)


@pytest.mark.parametrize("yaw_rad", [-3.0, 0.0, 0.4, 2.0])
def test_the_best_yaw_is_found_in_a_tilted_rotation_and_in_turned_vectors(yaw_rad):
    yaw = Rotation.from_euler("z", yaw_rad).as_matrix()
    assert host.best_yaw_rad(yaw @ Rotation.from_euler("x", 0.3).as_matrix()) == pytest.approx(yaw_rad)
    original = directions(10)
    np.testing.assert_allclose(host.best_yaw((original @ yaw.T).T @ original), yaw, atol=1e-12)


@pytest.mark.parametrize("angle", [0.0, 9e-5, 1.1e-4, 1.0])
def test_the_derivative_of_exp_is_right_at_and_around_zero(angle):
    vector = angle * np.array([0.6, 0.0, 0.8])
    steps = 1e-6 * np.eye(3)
    after, before = (Rotation.from_rotvec(vector + sign * steps).as_matrix() for sign in (1, -1))
    found = in_jax(jax.jacrev(rotations.exp))(vector)
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), (after - before) / 2e-6, atol=1e-8)
