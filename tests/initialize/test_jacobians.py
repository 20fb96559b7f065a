from functools import cache

import numpy as np
from initialize.windows import history, imu_of, views_of
from jacobians import assert_gradient, assert_jacobian

from codevio_jax.geometry.host_rotations import exp, small_angles
from codevio_jax.initialize import start as unknown
from codevio_jax.initialize.path import Path
from codevio_jax.initialize.structure import Structure, Tracks
from codevio_jax.sim import simulate_flight


@cache
def window():
    flight = simulate_flight(seconds=4.0)
    views = views_of(flight, 2.4, 3.9)[::6]
    return flight, views, np.array([view.time_s for view in views])


def test_the_paths_jacobian_is_that_of_integrating_other_readings():
    flight, _, times_s = window()
    path = Path.of(imu_of(flight), times_s, np.zeros(3), flight.calibration)
    stamps_s = (flight.imu.times_ns - flight.imu.times_ns[0]) / 1e9

    def poses_after(step):
        imu = history(stamps_s, flight.imu.gyro, (1 + step[6]) * flight.imu.accel - step[3:6])
        other = Path.of(imu, times_s, step[:3], flight.calibration)
        return np.hstack([small_angles(other.rotations @ path.rotations.mT), other.positions])

    columns = np.r_[unknown.GYRO_BIAS, unknown.ACCEL_BIAS, unknown.ACCEL_SCALE]
    assert_jacobian(poses_after, path.jacobian[..., columns], tolerance=1e-3)


class Bundle:
    """The cameras and the points of a `Structure` as one problem."""

    def __init__(self, structure, rotations):
        self.structure, self.rotations = structure, rotations
        self.cost = structure.cost
        self.linearized = structure.linearized

    def moved(self, step):
        old = self.structure
        poses = step[: 6 * len(self.rotations)].reshape(-1, 6)
        rotations = exp(poses[:, :3]) @ self.rotations
        axes = Structure.at_infinity(old.tracks, rotations, old.positions).axes
        points = old.points + step[poses.size :].reshape(-1, 3)
        moved = Structure(
            old.tracks, old.positions + poses[:, 3:], axes, old.anchor_axes, old.baselines - poses[:, 3:], points
        )
        return Bundle(moved, rotations)


def test_the_reprojections_gradient_is_the_numerical_one():
    flight, views, times_s = window()
    rotations = Path.of(imu_of(flight), times_s, np.zeros(3), flight.calibration).rotations
    tracks = Tracks.of(views, flight.calibration.camera.intrinsics[0])
    bundle = Bundle(Structure.triangulated(tracks, rotations, tracks.shape(rotations)), rotations)
    off_the_best = bundle.moved(np.random.default_rng(0).normal(0, 1e-3, bundle.linearized().gradient.shape))
    assert_gradient(off_the_best, nudge=1e-7, tolerance=1e-4, unknowns=slice(0, 60))
