"""The nodes, and their states as the filter had them, joined across its breaks where the IMU allows."""

from bisect import bisect_left
from typing import NamedTuple

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation, Slerp

from codevio_jax.calibration import GRAVITY, ImuNoise
from codevio_jax.estimates import Estimate, Status
from codevio_jax.filter import ImuInterval, Navigation
from codevio_jax.frontend.view import ImageTracks
from codevio_jax.geometry.host_rotations import best_yaw, exp
from codevio_jax.models.preintegration import preintegrate
from codevio_jax.odometry import Config
from codevio_jax.sensors.imu_history import ACCEL, GYRO, ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate
from codevio_jax.sensors.intervals import imu_interval
from codevio_jax.smoother.logbook import Logbook
from codevio_jax.smoother.problem import Nodes

SPACING_S = 0.12
"""The least time between two nodes."""
FULL_DETAIL_S = 480.0
"""The spacing of a longer recording grows with its length."""

_LONGEST_INTERVAL = 2.6  # spacings, beyond which nodes without an image are put in
_SUSPECT_S = 1.0  # before a loss, in which the filter was already going wrong
_LEAST_RUN_S = 0.3
_LEAST_DRIFT_S = 0.003
_MAX_BRIDGE_S, _MAX_BRIDGE_TILT_RAD, _MAX_BRIDGE_M_S = 10.0, 0.15, 4.0
_BRIDGE_STEP_S = 0.01


class ClockLine(NamedTuple):
    """The time offset that is in the nodes' times."""

    offset_s: float
    drift: float

    def at(self, time_s: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.offset_s + self.drift * time_s)


class FirstGuess(NamedTuple):
    nodes: Nodes
    images: list[ImageTracks | None]
    """For each node."""
    navigation: Navigation
    clock: ClockLine
    spacing_s: float


class _Path(NamedTuple):
    """States at rising times."""

    times_s: np.ndarray
    navigation: Navigation

    def at(self, times_s: np.ndarray) -> Navigation:
        times_s = times_s.clip(self.times_s[0], self.times_s[-1])
        rotations = Slerp(self.times_s, Rotation.from_matrix(self.navigation.world_from_imu))(times_s).as_matrix()
        vectors = (
            np.column_stack([np.interp(times_s, self.times_s, column) for column in values.T])
            for values in self.navigation[1:-1]
        )
        return Navigation._make([rotations, *vectors, np.zeros(len(times_s))])

    def followed_by(self, *others: "_Path") -> "_Path":
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), self, *others)


def first_guess(book: Logbook, config: Config) -> FirstGuess | None:
    """None if the filter never tracked for long enough."""
    paths = _joined(_runs(book), book.imu)
    if not paths:
        return None
    clock = _clock_line(book)
    spacing_s = SPACING_S * max((paths[-1].times_s[-1] - paths[0].times_s[0]) / FULL_DETAIL_S, 1.0)
    logged = book.rigid_images()
    image_times_s = np.array([image.time_s for image in logged])
    image_times_s += clock.at(image_times_s)
    chosen = spaced(image_times_s, [image.picture is not None for image in logged], spacing_s)
    by_time = {float(image_times_s[index]): logged[index] for index in chosen}
    times_by_part = [node_times(image_times_s[chosen], path.times_s, spacing_s) for path in paths]
    times_s = np.concatenate(times_by_part)
    images = [by_time.get(time_s) for time_s in times_s.tolist()]
    estimate_times_s = book.seconds([estimate.time_ns for estimate in book.estimates])
    is_still = np.array([estimate._is_still for estimate in book.estimates])
    nodes = Nodes(
        times_s=times_s,
        stamp_sigmas_s=np.array([image.stamp_sigma_s if image else 0.0 for image in images]),
        is_still=np.interp(times_s, estimate_times_s, is_still) == 1,
        parts=np.repeat(np.arange(len(paths)), list(map(len, times_by_part))),
        intervals=intervals_between(book.imu, book.stated.imu_noise, config, times_s[:-1], times_s[1:]),
    )
    states = [path.at(part_s) for path, part_s in zip(paths, times_by_part, strict=True)]
    navigation = jax.tree.map(lambda *leaves: np.concatenate(leaves), *states)
    return FirstGuess(nodes=nodes, images=images, navigation=navigation, clock=clock, spacing_s=spacing_s)


def intervals_between(
    imu: ImuHistory,
    stated: ImuNoise,
    config: Config,
    starts_s: np.ndarray,
    ends_s: np.ndarray,
    *,
    with_noise: bool = True,
) -> ImuInterval:
    noise = NoiseEstimate(imu, stated, floor=config.min_imu_noise)
    intervals = []
    for start_s, end_s in zip(starts_s, ends_s, strict=True):
        # Nothing here has to be causal, so the noise is read around the interval and not before it.
        white = noise.white(min(end_s + 0.2, imu.last_s)) if with_noise else None
        intervals.append(imu_interval(imu, start_s, end_s, noise.least, config.gyro_gain_noise, white))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *intervals)


def _runs(book: Logbook) -> list[_Path]:
    """From each start to shortly before the next loss."""
    runs: list[list[Estimate]] = [[]]
    for estimate in book.estimates:
        if estimate.status != Status.LOST:
            runs[-1].append(estimate)
        elif runs[-1]:
            runs[-1] = [kept for kept in runs[-1] if kept.time_ns < estimate.time_ns - _SUSPECT_S * 1e9]
            runs.append([])
    return [_path(book, run) for run in runs if run and run[-1].time_ns - run[0].time_ns > _LEAST_RUN_S * 1e9]


def _path(book: Logbook, estimates: list[Estimate]) -> _Path:
    """The positions are the velocities' integral: the filter's own jump with each correction."""
    times_s = book.seconds([estimate.time_ns for estimate in estimates])
    velocities = np.array([estimate.velocity for estimate in estimates])
    navigation = Navigation(
        world_from_imu=np.array([estimate.pose[:3, :3] for estimate in estimates]),
        position=estimates[0].pose[:3, 3] + cumulative_trapezoid(velocities, times_s, axis=0, initial=0),
        velocity=velocities,
        gyro_bias=np.array([estimate.gyro_bias for estimate in estimates]),
        accel_bias=np.array([estimate.accel_bias for estimate in estimates]),
        accel_scale=np.zeros(len(estimates)),
    )
    return _Path(times_s, navigation)


def _joined(runs: list[_Path], imu: ImuHistory) -> list[_Path]:
    paths = runs[:1]
    for run in runs[1:]:
        if (longer := _bridged(paths[-1], run, imu)) is None:
            paths.append(run)
        else:
            paths[-1] = longer
    return paths


def _bridged(before: _Path, after: _Path, imu: ImuHistory) -> _Path | None:
    """Dead reckoning across the break, if it arrives with about the tilt and velocity that the restart found."""
    gap_s = after.times_s[0] - before.times_s[-1]
    if gap_s > _MAX_BRIDGE_S:
        return None
    last = jax.tree.map(lambda values: values[-1], before.navigation)
    times_s = np.linspace(before.times_s[-1], after.times_s[0], int(gap_s / _BRIDGE_STEP_S) + 3)
    readings = imu.means(times_s)
    rates, forces = readings[:, GYRO] - last.gyro_bias, readings[:, ACCEL] - last.accel_bias
    steps = preintegrate(rates, forces, np.diff(times_s), last.world_from_imu)
    rotations = steps.rotations
    velocities = last.velocity + steps.velocities() - np.outer(times_s - times_s[0], (0.0, 0.0, GRAVITY))

    later = after.navigation
    turn = rotations[-1] @ later.world_from_imu[0].T
    yaw = best_yaw(turn)
    tilt = Rotation.from_matrix(yaw @ turn.T).as_rotvec()
    miss = yaw @ later.velocity[0] - velocities[-1]
    if not (np.linalg.norm(tilt) < _MAX_BRIDGE_TILT_RAD and np.linalg.norm(miss) < _MAX_BRIDGE_M_S):
        return None
    shares = np.linspace(0, 1, len(times_s))[:, None]
    velocities += shares * miss
    positions = last.position + cumulative_trapezoid(velocities, times_s, axis=0, initial=0)
    bridge = jax.tree.map(lambda value: np.repeat(np.asarray(value)[None], len(times_s), axis=0), last)
    bridge = bridge._replace(world_from_imu=exp(shares * tilt) @ rotations, position=positions, velocity=velocities)
    later = later._replace(
        world_from_imu=yaw @ later.world_from_imu,
        position=(later.position - later.position[0]) @ yaw.T + positions[-1],
        velocity=later.velocity @ yaw.T,
    )
    inner = jax.tree.map(lambda values: values[1:-1], _Path(times_s, bridge))
    return before.followed_by(inner, _Path(after.times_s, later))


def _clock_line(book: Logbook) -> ClockLine:
    """Through the filter's offsets in the last two thirds of the run, when it knew them."""
    times_s = book.seconds([estimate.image_time_ns for estimate in book.estimates])
    offsets_s = np.array([estimate.calibration.time_offset_s for estimate in book.estimates])
    _, middle, last = (np.median(third, axis=0) for third in np.array_split(np.column_stack([times_s, offsets_s]), 3))
    elapsed_s, change_s = last - middle
    drift = change_s / elapsed_s if abs(change_s) > _LEAST_DRIFT_S else 0.0
    return ClockLine(offset_s=last[1] - drift * last[0], drift=drift)


def spaced(times_s: np.ndarray, is_preferred: list[bool], spacing_s: float) -> np.ndarray:
    """The indices of as many as lie this far apart."""
    taken_s: list[float] = []
    for time_s in np.concatenate([times_s[is_preferred], times_s]).tolist():
        place = bisect_left(taken_s, time_s)
        if all(abs(time_s - other_s) >= spacing_s for other_s in taken_s[max(place - 1, 0) : place + 1]):
            taken_s.insert(place, time_s)
    return times_s.searchsorted(taken_s)


def node_times(image_times_s: np.ndarray, path_times_s: np.ndarray, spacing_s: float) -> np.ndarray:
    """Those of the images along a path, and more at its ends and where images are missing."""
    first_s, last_s = path_times_s[[0, -1]]
    margin_s = SPACING_S / 4
    times_s = image_times_s[(image_times_s >= first_s - margin_s) & (image_times_s <= last_s + margin_s)].tolist()
    if not times_s or times_s[0] > first_s:
        times_s.insert(0, min(first_s, times_s[0] - margin_s) if times_s else first_s)
    if times_s[-1] < last_s - margin_s:
        times_s.append(last_s)
    counts = np.ceil(np.diff(times_s) / (_LONGEST_INTERVAL * spacing_s)).astype(int)
    between = [np.linspace(times_s[i], times_s[i + 1], count, endpoint=False) for i, count in enumerate(counts)]
    return np.concatenate([*between, times_s[-1:]])
