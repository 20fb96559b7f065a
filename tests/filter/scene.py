"""A full window that is exactly true to its measurements, and numerical derivatives along the error state."""

from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from codevio_jax.filter import FilterConfig, ImuInterval, Navigation, initial_state, kalman
from codevio_jax.filter import layout as at
from codevio_jax.filter.camera_clones import with_imu_clones
from codevio_jax.filter.frame import Capture, Observations
from codevio_jax.sim.sensors import default_rig

CONFIG = FilterConfig(clones=6, tracks=12, landmarks=5, features_per_update=5, new_landmarks_per_update=2)
CALIBRATION = default_rig()
NEWEST, OLDEST = 3, 4
# The tracks of each kind.
LANDMARKS, FEATURES, PAIRS = np.arange(3), np.arange(3, 8, dtype=np.int32), np.arange(8, 12)
_KEYFRAMES, _CODE_SIZE = np.array([5, 2], np.int32), 3
_STEP = 1e-6
SLOW_NOISE = slice(at.NOISE.start, at.OPEN_ACCEL_NOISE.start)
"""The state keeps no estimate of these."""

quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
"""For what is called so seldom that optimising it would take longer than running it."""


def turn(vectors):
    return Rotation.from_rotvec(vectors).as_matrix()


@cache
def scene():
    """The state, and its tracks' points in the world. First estimates lie well off the present ones."""
    rng = np.random.default_rng(0)
    navigation = Navigation(turn([0.3, -0.5, 1.0]), *rng.normal(0, [[2], [1], [0.01], [0.1]], (4, 3)), 0.02)
    state = with_imu_clones(initial_state(CALIBRATION, navigation, np.eye(16), CONFIG, len(_KEYFRAMES), _CODE_SIZE))
    order = (np.arange(CONFIG.clones) - OLDEST) % CONFIG.clones
    rotations = turn([1.0, 0.4, -0.7]) @ turn(rng.normal(0, 0.06, (CONFIG.clones, 3)))
    positions = rng.normal(0, 0.03, (CONFIG.clones, 3)) + np.outer(order, 0.1 * rotations[0, :, 0]) + (2.0, -1.0, 0.5)
    points = (
        rng.uniform((-0.7, -0.6, 2.0), (1.2, 0.6, 4.0), (CONFIG.tracks, 3)) @ rotations[OLDEST].T + positions[OLDEST]
    )
    in_cameras = np.einsum("cji,tcj->tci", rotations, points[:, None] - positions)

    imu_from_camera = CALIBRATION.imu_from_camera
    rotations = rotations @ imu_from_camera[:3, :3].T
    positions = positions - rotations @ imu_from_camera[:3, 3]

    seen = np.ones((CONFIG.tracks, CONFIG.clones), bool)
    seen[FEATURES[0], NEWEST] = seen[FEATURES[1], OLDEST] = seen[LANDMARKS] = False
    landmarks, anchors = jax.tree.map(np.copy, state.landmarks), [OLDEST, 1, OLDEST]
    x, y, z = in_cameras[LANDMARKS, anchors].T
    landmarks.points[:3], landmarks.anchor[:3] = np.column_stack([x / z, y / z, 1 / z]), anchors
    landmarks.track[:3], landmarks.active[:3] = LANDMARKS, True
    values, jacobian = rng.normal(0, 0.5, state.codes.values.shape), rng.normal(0, 0.1, state.codes.jacobian.shape)
    jacobian[..., -1] = 1.0
    root = rng.normal(0, 1e-3, state.covariance.shape)
    root[SLOW_NOISE] = 0.0
    state = state._replace(
        time_s=np.array(1.5),
        first=state.first._replace(position=navigation.position + 0.1, velocity=navigation.velocity - 0.2),
        clones=state.clones._replace(
            world_from_imu=rotations,
            position=positions,
            first_position=positions + rng.normal(0, 0.05, positions.shape) * (order != order.max())[:, None],
            twist=rng.normal(0, 0.5, (CONFIG.clones, 6)),
            time_s=1.0 + 0.1 * order,
            newest=np.array(NEWEST, np.int32),
            accel=state.clones.accel._replace(fast_gain=np.array(-0.2), slow_force=np.array([1.0, -2.0, 9.0])),
        ),
        tracks=state.tracks._replace(
            ids=np.arange(CONFIG.tracks, dtype=np.int32),
            pixels=CALIBRATION.camera.project(in_cameras)[:, :, None],
            seen=seen,
            found=np.ones_like(state.tracks.found),
        ),
        landmarks=landmarks,
        codes=state.codes._replace(
            values=values,
            clone=_KEYFRAMES,
            active=np.ones_like(state.codes.active),
            log_depth=np.log(in_cameras[:, _KEYFRAMES, 2].T) - np.einsum("ktc,kc->kt", jacobian, values),
            jacobian=jacobian,
            sigma=rng.uniform(0.03, 0.1, state.codes.sigma.shape),
            unused=np.ones_like(state.codes.unused),
        ),
        covariance=root @ root.T,
    )
    return state, points


def brisk_imu():
    """A tenth of a second of hard turning, without noise."""
    rng = np.random.default_rng(1)
    gyro, accel = rng.normal((1.0, -2.0, 0.5), 0.3, (24, 3)), rng.normal((2.0, 1.0, 9.0), 1.0, (24, 3))
    return ImuInterval(duration_s=0.1, gyro=gyro, accel=accel, noise=np.zeros(4))


def capture(late_s=0.0):
    """Taken `late_s` after the end of the IMU's interval."""
    tracks = scene()[0].tracks
    observations = Observations(tracks.ids, tracks.pixels[:, NEWEST])
    return Capture(observations, time_offset_s=-late_s, time_sigma_s=0.0, keep=True, still=False, is_repeat=False)


def cameras_of(state):
    """Each clone's camera: its rotation and its position."""
    rotations, rig = np.asarray(state.clones.world_from_imu), state.rig
    return rotations @ rig.imu_from_camera, state.clones.position + rotations @ rig.camera_in_imu


def with_cameras(state, rotations, positions):
    """The clones that put the cameras there, as their own first estimates."""
    rotations = rotations @ state.rig.imu_from_camera.T
    positions = positions - rotations @ state.rig.camera_in_imu
    return state._replace(
        clones=state.clones._replace(world_from_imu=rotations, position=positions, first_position=positions)
    )


@quick_jit
def corrected(state, error, scale_corrections=False):
    config = replace(CONFIG, scale_corrections=scale_corrections)
    return kalman.correct(state, kalman.Belief(error, state.covariance), config)


def derivative(function, state):
    """Of a vector that depends on the state, by central differences along each error state."""
    steps = _STEP * np.eye(state.layout.size)
    columns = [np.subtract(function(corrected(state, step)), function(corrected(state, -step))) for step in steps]
    return np.column_stack(columns) / (2 * _STEP)


def error_between(true, estimate):
    """The error state as docs/filter.md defines it."""
    true, estimate = jax.tree.map(np.asarray, (true, estimate))
    layout, error = estimate.layout, np.zeros(estimate.layout.size)

    def angle(a, b):
        return Rotation.from_matrix(a @ np.swapaxes(b, -1, -2)).as_rotvec()

    a, b = true.navigation, estimate.navigation
    error[at.ORIENTATION] = tilt = angle(a.world_from_imu, b.world_from_imu)
    error[at.POSITION] = a.position - b.position - np.cross(tilt, b.position - estimate.first.position)
    error[at.VELOCITY] = a.velocity - b.velocity - np.cross(tilt, b.velocity - estimate.first.velocity)
    error[at.GYRO_BIAS], error[at.ACCEL_BIAS] = a.gyro_bias - b.gyro_bias, a.accel_bias - b.accel_bias
    error[at.ACCEL_SCALE] = a.accel_scale - b.accel_scale
    a, b = true.rig, estimate.rig
    error[layout.extrinsics.all] = [*angle(a.imu_from_camera, b.imu_from_camera), *(a.camera_in_imu - b.camera_in_imu)]
    error[at.TIME_OFFSET], error[layout.lenses.all] = a.time_offset_s - b.time_offset_s, a.lens - b.lens
    error[at.CLOCK_DRIFT] = a.clock_drift - b.clock_drift
    error[at.GYRO_GAIN] = (a.gyro_gain - b.gyro_gain).ravel()
    a, b = true.clones, estimate.clones
    error[at.FAST_GAIN] = a.accel.fast_gain - b.accel.fast_gain
    error[layout.accel_noise_columns] = a.accel.noise - b.accel.noise
    tilts = angle(a.world_from_imu, b.world_from_imu)
    shifts = a.position - b.position - np.cross(tilts, b.position - b.first_position)
    error[layout.clones.all] = np.hstack([tilts, shifts]).ravel()
    error[layout.optics.all] = (true.optics.values - estimate.optics.values).ravel()
    error[layout.landmarks.all] = (true.landmarks.points - estimate.landmarks.points).ravel()
    error[layout.codes.all] = (true.codes.values - estimate.codes.values).ravel()
    return error


def unobservable(state):
    """(states, 4): the errors of shifting the whole world along x, y and z, and of turning it about the vertical."""
    up = np.array([0.0, 0.0, 1.0])

    def of_pose(position):
        return np.block([[np.zeros((3, 3)), up[:, None]], [np.eye(3), np.cross(up, position)[:, None]]])

    directions = np.zeros((state.layout.size, 4))
    directions[at.POSE], directions[at.VELOCITY, 3] = of_pose(state.first.position), np.cross(up, state.first.velocity)
    directions[state.layout.clones.all] = np.vstack([of_pose(position) for position in state.clones.first_position])
    return directions


def assert_same_matrix(actual, expected, tolerance):
    """For covariances and information matrices: each element against the sizes of its row and its column."""
    sizes = np.sqrt(np.diag(expected)) + 1e-6 * np.sqrt(np.diag(expected).max())
    np.testing.assert_allclose(actual / np.outer(sizes, sizes), expected / np.outer(sizes, sizes), atol=tolerance)
