"""The estimator on simulated tracks, where the truth is known: for tests of consistency, and for experiments."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import Calibration
from codevio_jax.estimator import Result, Sequence, SparseDepth
from codevio_jax.estimator.keyframes import KeyframeImage
from codevio_jax.estimator.sequence import Inputs, Restart, sequence_of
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
from codevio_jax.filter.frame import Capture, Observations
from codevio_jax.geometry.host_rotations import exp
from codevio_jax.keyframes.depth_camera import DepthCamera
from codevio_jax.keyframes.points import network_view
from codevio_jax.odometry import Config
from codevio_jax.odometry.inputs import imu_cells, parameters_of, setup_of
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate
from codevio_jax.sensors.intervals import imu_interval
from codevio_jax.sim import Flight, simulate_tracks
from codevio_jax.sim.flight import TrueState

__all__ = ["Trial", "nees", "result_nees", "run_trial", "simulate_sequence", "simulate_trial"]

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


class _Draw(NamedTuple):
    """A flight's sensors and a start, with a row for each image."""

    imu: ImuHistory
    times_s: np.ndarray
    """On the IMU's clock by the believed offset, from its first sample."""
    tracks: list[Tracks]
    decoders: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    """The log depth, Jacobian and sigma of a made-up decoder at the tracks. Empty without depth."""
    codes: np.ndarray
    truth: TrueState
    start: Navigation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _TableDecoder:
    """Its "image" is a table with a row for each track: the log depth, the Jacobian and the sigma."""

    code_size: int = field(metadata={"static": True})

    def condition(self, image: Array, points: SparseDepth) -> Array:
        return image[..., 0]

    def decode(self, conditioning: Array, code: Array, pixels: Array) -> tuple[Array, Array]:
        return conditioning[:, 0] + conditioning[:, 1:-1] @ code, conditioning[:, -1]


def simulate_sequence(
    flight: Flight,
    config: Config | None = None,
    *,
    code_size: int = 0,
    first_s: float = 2.0,
    believed: Calibration | None = None,
) -> Sequence:
    """For `estimator.run`: the flight from `first_s` on, with tracks exactly as noisy as `config.filter` says.

    The start is off the truth by a draw from its own covariance. A `code_size` adds a made-up decoder; `believed` is a
    wrong calibration.
    """
    config = config or Config()
    calibration = believed or flight.calibration
    draw = _draw(flight, config.filter, code_size, first_s, calibration)
    noise = NoiseEstimate(draw.imu, calibration.imu_noise, config.min_imu_noise)
    offset_s = float(calibration.time_offset_s)
    inputs = []
    for count, (time_s, seen) in enumerate(zip(draw.times_s, draw.tracks, strict=True)):
        shown = None
        if code_size:
            table = np.column_stack(draw.decoders[count])[..., None]
            shown = KeyframeImage(_is_keyframe(count), np.int32(0), table, seen.ids, seen.pixels)
        observations = Observations(seen.ids, seen.pixels[:, None])
        one = Inputs(
            time_s=time_s - offset_s,
            imu=imu_cells(draw.imu, noise, draw.times_s[max(count - 1, 0)], time_s, config),
            capture=Capture(observations, offset_s, 0.0, keep=count % _KEEP_EVERY == 0, still=False, is_repeat=False),
            restart=Restart(count == 0, draw.start, np.diag(_START_SIGMAS**2)),
            readings={},
            keyframe=shown,
        )
        inputs.append(one)
    setup = replace(
        setup_of(calibration, calibration.camera, config),
        origin_s=flight.imu.times_ns[0] / 1e9,
        view=network_view(calibration, DepthCamera(calibration.camera)) if code_size else None,
        gives_points=False,
        keyframe_interval=_KEYFRAME_EVERY // _KEEP_EVERY,
    )
    params = replace(parameters_of(calibration, config), network=_TableDecoder(code_size) if code_size else None)
    return sequence_of(params, setup, inputs)


def result_nees(flight: Flight, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """As `nees`, for `estimator.run` on a sequence from `simulate_sequence`."""
    elapsed_ns = np.rint((np.asarray(result.time_s) - flight.imu.times_ns[0] / 1e9) * 1e9).astype(np.int64)
    truth = flight.state_at(flight.imu.times_ns[0] + elapsed_ns)
    return _nees(truth.world_from_imu, *map(np.asarray, (result.rotation, result.position, result.covariance)))


def simulate_trial(
    flight: Flight,
    config: FilterConfig,
    *,
    code_size: int = 0,
    first_s: float = 2.0,
    believed: Calibration | None = None,
) -> Trial:
    """As `simulate_sequence`, for `filter.step`."""
    calibration = believed or flight.calibration
    draw = _draw(flight, config, code_size, first_s, calibration)
    frames = []
    for count, (time_s, seen) in enumerate(zip(draw.times_s, draw.tracks, strict=True)):
        clone = np.int32(count // _KEEP_EVERY % config.clones)
        frame = Frame(
            imu=imu_interval(draw.imu, draw.times_s[max(count - 1, 0)], time_s, calibration.imu_noise),
            tracks=seen,
            time_offset_s=calibration.time_offset_s,
            time_sigma_s=0.0,
            keep=count % _KEEP_EVERY == 0,
            still=False,
            keyframe=Keyframe(_is_keyframe(count), clone, seen.ids, *draw.decoders[count]) if code_size else None,
        )
        frames.append(frame)
    slots = -(-config.clones * _KEEP_EVERY // _KEYFRAME_EVERY) if code_size else 0
    return Trial(
        state=initial_state(calibration, draw.start, np.diag(_START_SIGMAS**2), config, slots, code_size),
        frames=jax.tree.map(lambda *leaves: np.stack(leaves), *frames),
        world_from_imu=draw.truth.world_from_imu,
        codes=draw.codes,
    )


def run_trial(trial: Trial, config: FilterConfig) -> tuple[FilterState, StepReport]:
    """The final state, and every step's report. Pure: `jit` and `vmap` it inside `jax.enable_x64()`."""
    return jax.lax.scan(lambda state, frame: step(state, frame, config), trial.state, trial.frames)


def nees(trial: Trial, reports: StepReport) -> tuple[np.ndarray, np.ndarray]:
    """The normalised squared errors of orientation and of position at each frame. A consistent filter averages 3."""
    navigation = reports.navigation
    estimates = map(np.asarray, (navigation.world_from_imu, navigation.position, reports.covariance))
    return _nees(trial.world_from_imu, *estimates)


def _nees(
    truth: np.ndarray, rotation: np.ndarray, position: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    turns = truth[..., :3, :3] @ np.swapaxes(rotation, -1, -2)
    shifts = truth[..., :3, 3] - position
    errors = Rotation.from_matrix(np.reshape(turns, (-1, 3, 3))).as_rotvec().reshape(shifts.shape), shifts
    of_orientation, of_position = (
        np.sum(error * np.linalg.solve(covariance[..., block, block], error[..., None])[..., 0], axis=-1)
        for error, block in zip(errors, (at.ORIENTATION, at.POSITION), strict=True)
    )
    return of_orientation, of_position


def _is_keyframe(count: int) -> bool:
    return count % _KEYFRAME_EVERY == _KEEP_EVERY


def _draw(flight: Flight, config: FilterConfig, code_size: int, first_s: float, believed: Calibration) -> _Draw:
    rng = np.random.default_rng([flight.seed, 1])
    tracks = simulate_tracks(flight, config.tracks, config.sigma_px, flight.seed)
    times_s = (flight.image_times_ns - flight.imu.times_ns[0]) / 1e9 + believed.time_offset_s
    images = np.flatnonzero(times_s >= first_s)
    imu = ImuHistory(capacity=len(flight.imu.times_ns))
    for sample in flight.imu.samples():
        imu.append((sample.time_ns - flight.imu.times_ns[0]) / 1e9, sample.gyro, sample.accel)
    codes = rng.standard_normal((len(images), code_size))
    pixels = _drifted(tracks, times_s, config, rng)
    with_depth = zip(images, codes, strict=True) if code_size else ()
    decoders = [_made_up_decoder(pixels[image], tracks.depths[image], code, rng) for image, code in with_depth]
    truth = flight.state_at(flight.imu.times_ns[0] + np.rint(times_s[images] * 1e9).astype(np.int64))
    return _Draw(
        imu=imu,
        times_s=times_s[images],
        tracks=[Tracks(tracks.ids[image].astype(np.int32), pixels[image]) for image in images],
        decoders=decoders,
        codes=codes,
        truth=truth,
        start=_perturbed(truth, _START_SIGMAS * rng.standard_normal(len(_START_SIGMAS))),
    )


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
