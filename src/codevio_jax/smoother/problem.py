"""The smoother's data and its unknowns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from codevio_jax.filter import ImuInterval, Navigation
from codevio_jax.filter import layout as at
from codevio_jax.geometry.host_rotations import exp, pose_matrix, small_angles
from codevio_jax.models import track_noise
from codevio_jax.models.rig import Rig

# A node's errors are the filter's first fifteen, that of its image's time, and those of its camera's wobble.
MOTION, LATE, WOBBLE, NODE = slice(0, 15), 15, slice(16, 22), 22
WOBBLE_TURN, WOBBLE_SHIFT = slice(16, 19), slice(19, 22)
# The errors of the calibration follow those of all nodes.
EXTRINSIC_ROTATION, EXTRINSIC_POSITION, EXTRINSICS = slice(0, 3), slice(3, 6), slice(0, 6)
TIME_OFFSET, CLOCK_DRIFT, ACCEL_SCALE, GYRO_GAIN, IMU_GAINS = 6, 7, 8, slice(9, 18), slice(8, 18)
LENS = slice(18, None)
"""With a second camera, its lens follows the first's, and then its turn and shift in the first camera's axes."""
# The tracks' `drift_px` over their `sigma_px`, whose common size is fitted. Real tracks are likeliest at this or more.
_DRIFT_PER_SIGMA = 6.0
_MATCH_NOISE = 2.5  # of a stereo match, in innovations of a track. As in the filter, it is twice their scatter.


class Nodes(NamedTuple):
    """The times at which the rig's state is an unknown. Most are those of images."""

    times_s: np.ndarray
    """On the IMU's clock."""
    stamp_sigmas_s: np.ndarray
    is_still: np.ndarray
    parts: np.ndarray
    """Rising numbers. The IMU joins two nodes in a row unless these differ."""
    intervals: ImuInterval
    """From each node to the next."""

    @property
    def from_middle_s(self) -> np.ndarray:
        return self.times_s - self.times_s.mean()


class Observations(NamedTuple):
    """Sorted by point, and for each point by node. The first of a point is in its anchor."""

    nodes: np.ndarray
    points: np.ndarray
    pixels: np.ndarray
    groups: np.ndarray
    """0 for the tracker's, and otherwise the number of a loop. Each group has a noise of its own."""
    is_second: np.ndarray | None = None
    """With two cameras, which are the second's. Each follows the first camera's at its node."""
    to_first_pixels: np.ndarray | None = None
    """(matches, 2, 2): takes the errors of those to the first camera's pixels, in which a match's noise is."""

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.points, prepend=-1) != 0

    @property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(self.is_first)


class AnchoredPoints(NamedTuple):
    anchors: np.ndarray
    prior_inverse_depths: np.ndarray
    prior_weights: np.ndarray
    """1 / sigma of that prior; mostly zero."""


@dataclass(frozen=True, eq=False)
class Sensors:
    """The calibration that is refined. The rig's time offset counts from the one in the nodes' times."""

    rig: Rig
    accel_scale: float

    @property
    def size(self) -> int:
        return LENS.start + len(self.rig.lens) + (len(self.rig.lens) + 6 if self.rig.other_cameras else 0)

    @property
    def first_from_second(self) -> np.ndarray:
        first, second = self.rig.cameras
        return np.linalg.solve(first.extrinsics, second.extrinsics)

    def moved(self, step: np.ndarray) -> "Sensors":
        of_lens, of_second = np.split(step[LENS], [len(self.rig.lens)])
        rig = replace(
            self.rig,
            imu_from_camera=exp(step[EXTRINSIC_ROTATION]) @ self.rig.imu_from_camera,
            camera_in_imu=self.rig.camera_in_imu + step[EXTRINSIC_POSITION],
            time_offset_s=self.rig.time_offset_s + step[TIME_OFFSET],
            clock_drift=self.rig.clock_drift + step[CLOCK_DRIFT],
            gyro_gain=self.rig.gyro_gain + step[GYRO_GAIN].reshape(3, 3),
            lens=self.rig.lens + of_lens,
        )
        if rig.other_cameras:
            first, second = rig.cameras
            of_lens, turn, shift = np.split(of_second, [-6, -3])
            old = self.first_from_second
            pose = first.extrinsics @ pose_matrix(exp(turn) @ old[:3, :3], old[:3, 3] + shift)
            second = replace(
                second, imu_from_camera=pose[:3, :3], camera_in_imu=pose[:3, 3], lens=second.lens + of_lens
            )
            rig = rig.with_cameras(first, second)
        return Sensors(rig, self.accel_scale + step[ACCEL_SCALE])

    def beyond(self, other: "Sensors") -> np.ndarray:
        """The step from `other` to this."""
        rig = self.rig
        differences = [
            small_angles(rig.imu_from_camera @ other.rig.imu_from_camera.T),
            rig.camera_in_imu - other.rig.camera_in_imu,
            [rig.time_offset_s - other.rig.time_offset_s, rig.clock_drift - other.rig.clock_drift],
            [self.accel_scale - other.accel_scale],
            (rig.gyro_gain - other.rig.gyro_gain).ravel(),
            rig.lens - other.rig.lens,
        ]
        if rig.other_cameras:
            new, old = self.first_from_second, other.first_from_second
            of_lens = rig.cameras[1].lens - other.rig.cameras[1].lens
            differences += [of_lens, small_angles(new[:3, :3] @ old[:3, :3].T), new[:3, 3] - old[:3, 3]]
        return np.concatenate(differences)


@dataclass(frozen=True, eq=False)
class Unknowns:
    navigation: Navigation
    """With a row for each node. Its `accel_scale` repeats that of `sensors`."""
    late_s: np.ndarray
    """By how much each image was taken after its node's time."""
    wobble: np.ndarray
    """(N, 6): a turn and a shift of each camera that the IMU knows nothing of, as from a lens that moves."""
    sensors: Sensors
    points: np.ndarray
    """(M, 3): x/z, y/z and 1/z in the anchor's camera."""

    def moved(self, node_steps: np.ndarray, sensor_step: np.ndarray, points: np.ndarray) -> "Unknowns":
        old = self.navigation
        sensors = self.sensors.moved(sensor_step)
        navigation = Navigation(
            world_from_imu=exp(node_steps[:, at.ORIENTATION]) @ old.world_from_imu,
            position=old.position + node_steps[:, at.POSITION],
            velocity=old.velocity + node_steps[:, at.VELOCITY],
            gyro_bias=old.gyro_bias + node_steps[:, at.GYRO_BIAS],
            accel_bias=old.accel_bias + node_steps[:, at.ACCEL_BIAS],
            accel_scale=np.full(len(node_steps), sensors.accel_scale),
        )
        late_s = self.late_s + node_steps[:, LATE]
        return Unknowns(navigation, late_s, wobble=self.wobble + node_steps[:, WOBBLE], sensors=sensors, points=points)


@dataclass(frozen=True, eq=False)
class Problem:
    nodes: Nodes
    observations: Observations
    points: AnchoredPoints
    prior: Sensors
    prior_whitener: np.ndarray
    """Takes a step from the prior to standard normals."""

    @cached_property
    def track_whitener(self) -> sparse.csr_array:
        """(n, n): from the observations' residuals to innovations, which are independent and of one size.

        They are still in pixels, since the median one counts its own residual once. A loop's matches do not drift.
        A stereo match has the error of the first camera's pixel, and a white one of its own.
        """
        seen = self.observations
        times_s = self.nodes.times_s[seen.nodes]
        is_second = np.zeros(len(times_s), bool) if seen.is_second is None else seen.is_second
        of_first, matches = np.flatnonzero(~is_second), np.flatnonzero(is_second)
        lengths = np.bincount(seen.points[of_first])
        entries = []
        for length in np.unique(lengths):
            views = of_first[of_first.searchsorted(seen.firsts[lengths == length, None]) + np.arange(length)]
            ages_s = (times_s[views] - times_s[views[:, :1]]) * (seen.groups[views] == 0)
            rows, columns = np.tril_indices(length)
            values = track_noise.whitener(ages_s, 1.0, _DRIFT_PER_SIGMA)[:, rows, columns]
            entries.append((values.ravel(), views[:, rows].ravel(), views[:, columns].ravel()))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        is_tracked = seen.groups[rows] == 0
        values[is_tracked] /= np.median(values[is_tracked & (rows == columns)])
        values = np.append(values, np.repeat([1.0, -1.0], len(matches)) / _MATCH_NOISE)
        return sparse.csr_array((values, (np.r_[rows, matches, matches], np.r_[columns, matches, matches - 1])))
