"""The pure filter on simulated tracks, where the truth is known: for `scan`, `vmap` and tests of consistency."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import Calibration
from codevio_jax.filter import (
    FilterConfig,
    FilterState,
    Frame,
    Keyframe,
    Navigation,
    StepReport,
    Tracks,
    initial_state,
    step,
)
from codevio_jax.filter import layout as at
from codevio_jax.geometry.host_rotations import exp
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.intervals import imu_interval
from codevio_jax.sim import Flight, simulate_tracks
from codevio_jax.sim.flight import TrueState

__all__ = ["Trial", "nees", "run_trial", "simulate_trial"]

_START_SIGMAS = np.repeat([0.005, 0.005, 0.02, 0.002, 0.03, 0.005], [3, 3, 3, 3, 3, 1])
_KEEP_EVERY = 2
_KEYFRAME_EVERY = 6
_DECODER_SIGMA = 0.05


class Trial(NamedTuple):
    """NumPy arrays. Stack several with `jax.tree.map` to `vmap` over them."""

    state: FilterState
    """Off the truth by a draw from its own covariance."""
    frames: Frame
    """Stacked over time."""
    world_from_imu: np.ndarray
    """(frames, 4, 4), true."""
    codes: np.ndarray
    """(frames, code size): the true code of each frame's keyframe, if it has one."""


def simulate_trial(
    flight: Flight,
    config: FilterConfig,
    *,
    code_size: int = 0,
    first_s: float = 2.0,
    believed: Calibration | None = None,
) -> Trial:
    """The flight from `first_s` on. A `code_size` adds a made-up decoder; `believed` is a wrong calibration."""
    rng = np.random.default_rng([flight.seed, 1])
    calibration = believed or flight.calibration
    tracks = simulate_tracks(flight, config.tracks, config.sigma_px, flight.seed)
    times_s = (flight.image_times_ns - flight.imu.times_ns[0]) / 1e9 + calibration.time_offset_s
    images = np.flatnonzero(times_s >= first_s)
    imu = ImuHistory(capacity=len(flight.imu.times_ns))
    for sample in flight.imu.samples():
        imu.append((sample.time_ns - flight.imu.times_ns[0]) / 1e9, sample.gyro, sample.accel)

    codes = rng.standard_normal((len(images), code_size))
    pixels = _drifted(tracks, times_s, config, rng)
    frames = []
    for count, image in enumerate(images):
        interval = imu_interval(imu, times_s[image - (count > 0)], times_s[image], calibration.imu_noise)
        seen = Tracks(tracks.ids[image].astype(np.int32), pixels[image])
        keyframe = None
        if code_size:
            log_depth, jacobian, sigma = _made_up_decoder(seen.pixels, tracks.depths[image], codes[count], rng)
            keyframe = Keyframe(
                present=count % _KEYFRAME_EVERY == _KEEP_EVERY,
                clone=np.int32(count // _KEEP_EVERY % config.clones),
                ids=seen.ids,
                log_depth=log_depth,
                jacobian=jacobian,
                sigma=sigma,
            )
        frame = Frame(
            imu=interval,
            tracks=seen,
            time_offset_s=calibration.time_offset_s,
            time_sigma_s=0.0,
            keep=count % _KEEP_EVERY == 0,
            still=False,
            keyframe=keyframe,
        )
        frames.append(frame)

    truth = flight.state_at(flight.imu.times_ns[0] + np.rint(times_s[images] * 1e9).astype(np.int64))
    start = _perturbed(truth, _START_SIGMAS * rng.standard_normal(len(_START_SIGMAS)))
    slots = -(-config.clones * _KEEP_EVERY // _KEYFRAME_EVERY) if code_size else 0
    state = initial_state(calibration, start, np.diag(_START_SIGMAS**2), config, slots, code_size)
    return Trial(
        state=state,
        frames=jax.tree.map(lambda *leaves: np.stack(leaves), *frames),
        world_from_imu=truth.world_from_imu,
        codes=codes,
    )


def run_trial(trial: Trial, config: FilterConfig) -> tuple[FilterState, StepReport]:
    """The final state, and every step's report. Pure: `jit` and `vmap` it inside `jax.enable_x64()`."""
    return jax.lax.scan(lambda state, frame: step(state, frame, config), trial.state, trial.frames)


def nees(trial: Trial, reports: StepReport) -> tuple[np.ndarray, np.ndarray]:
    """The normalised squared errors of orientation and of position at each frame. A consistent filter averages 3."""
    navigation = reports.navigation
    covariance = np.asarray(reports.covariance)
    turns = trial.world_from_imu[..., :3, :3] @ np.swapaxes(navigation.world_from_imu, -1, -2)
    shifts = trial.world_from_imu[..., :3, 3] - np.asarray(navigation.position)
    errors = Rotation.from_matrix(np.reshape(turns, (-1, 3, 3))).as_rotvec().reshape(shifts.shape), shifts
    orientation, position = (
        np.sum(error * np.linalg.solve(covariance[..., block, block], error[..., None])[..., 0], axis=-1)
        for error, block in zip(errors, (at.ORIENTATION, at.POSITION), strict=True)
    )
    return orientation, position


def _perturbed(truth: TrueState, error: np.ndarray) -> Navigation:
    pose, velocity, gyro_bias, accel_bias = (values[0] for values in truth)
    return Navigation(
        world_from_imu=exp(error[at.ORIENTATION]) @ pose[:3, :3],
        position=pose[:3, 3] + error[at.POSITION],
        velocity=velocity + error[at.VELOCITY],
        gyro_bias=gyro_bias + error[at.GYRO_BIAS],
        accel_bias=accel_bias + error[at.ACCEL_BIAS],
        accel_scale=error[at.ACCEL_SCALE][0],
    )


def _drifted(
    tracks: tuple[np.ndarray, ...], times_s: np.ndarray, config: FilterConfig, rng: np.random.Generator
) -> np.ndarray:
    """The pixels, with the random walk that the filter expects of optical flow."""
    ids, pixels, _ = tracks
    drift = np.zeros_like(pixels)
    for image, period_s in enumerate(np.diff(times_s), 1):
        walked = drift[image - 1] + rng.normal(0, config.drift_px * period_s**0.5, drift[0].shape)
        drift[image] = np.where((ids[image] == ids[image - 1])[:, None], walked, 0.0)
    return pixels + drift


def _made_up_decoder(
    pixels: np.ndarray, depths: np.ndarray, code: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Waves over the image, which give the true depths at `code`, but for noise."""
    waves = np.cos(pixels @ rng.normal(0, 0.01, (2, len(code))) + rng.uniform(0, 2 * np.pi, len(code)))
    jacobian = 0.15 * waves / len(code) ** 0.5
    sigma = np.full(len(depths), _DECODER_SIGMA)
    return np.log(np.maximum(depths, 0.1)) - jacobian @ code + rng.normal(0, sigma), jacobian, sigma
