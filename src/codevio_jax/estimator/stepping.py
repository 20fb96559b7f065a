"""The estimator's step, and its run over a recording."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from codevio_jax.depth.decoder import code_size_of
from codevio_jax.errors import InputError
from codevio_jax.estimator import clock, imu_noise, keyframes, measurements
from codevio_jax.estimator.keyframes import KeyframeQueue
from codevio_jax.estimator.measurements import Readings
from codevio_jax.estimator.sequence import NO_RESTART, ImuCells, Inputs, Parameters, Restart, Sequence, Setup
from codevio_jax.filter import layout as at
from codevio_jax.filter.frame import Keyframe
from codevio_jax.filter.noise_states import NoiseEvidence
from codevio_jax.filter.propagation import propagate
from codevio_jax.filter.report import StepReport
from codevio_jax.filter.state import FilterState, starting_state
from codevio_jax.filter.stepping import observe, require_float64
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.geometry.control_flow import member_by_member_on_cpu, recomputed, when
from codevio_jax.models.imu import ImuInterval


class Odometer(NamedTuple):
    """The part of the state that every image changes."""

    filter: FilterState
    clock: clock.ClockState
    imu_noise: NoiseEvidence


class State(NamedTuple):
    setup: Setup
    odometer: Odometer
    keyframes: KeyframeQueue | None


class Progress(NamedTuple):
    """What `advance` tells."""

    report: StepReport
    offset_s: Float[AnyArray, ""]
    """The pose is that at the image's stamp plus this."""
    coming_offsets_s: Float[AnyArray, "2"]
    noise_factors: Float[AnyArray, "2"]
    own_states: dict[str, AnyArray]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Result:
    """The estimate as it stood at one image. From `run`, each field has a row for each image."""

    time_s: Array
    """On the IMU's clock, as in `trajectory.txt`."""
    position: Array
    """(3,): the IMU's, in metres, in a world whose z is up."""
    rotation: Array
    """(3, 3): takes a vector in the IMU's axes to the world's."""
    velocity: Array
    """(3,), in m / s and the world's axes."""
    covariance: Array
    """(6, 6): of the orientation's error and then the position's, as `Estimate.covariance`."""
    log_likelihood: Array
    """Of this image's innovations: a density over pixels, log depths and the residuals of your own measurements."""
    is_tracking: Array
    """False where an earlier pose is held: while tracking was lost, and in the padding of `stack`."""
    states: dict[str, Array]
    """Those of your own measurements, by their names."""


def run(params: Parameters, sequence: Sequence, readings: Mapping[str, Readings] | None = None) -> Result:
    """`step` under `lax.scan`, with one row for each image from the filter's start on.

    `readings` are those of your own measurements, by name.
    """
    require_float64()
    sequence = jax.tree.map(jnp.asarray, sequence)
    if readings:
        sequence = _with_readings(sequence, readings)
    setup = sequence._setup
    state = initial_state(params, sequence)

    @recomputed  # A gradient stores one state for each image, and nothing else.
    def one_image(carried: tuple[Odometer, Any], inputs: Inputs) -> tuple[tuple[Odometer, Any], Result]:
        after, result = step(params, State(setup, *carried), inputs)
        return (after.odometer, after.keyframes), result

    results = member_by_member_on_cpu(
        lambda: lax.scan(one_image, (state.odometer, state.keyframes), sequence.inputs)[1]
    )
    schedule = sequence._schedule
    results = jax.tree.map(lambda values: values[schedule.step], results)
    return replace(
        results,
        time_s=jnp.where(jnp.isinf(schedule.time_s), results.time_s, setup.origin_s + schedule.time_s),
        velocity=jnp.where(schedule.is_tracking[:, None], results.velocity, 0.0),
        log_likelihood=jnp.where(schedule.is_tracking, results.log_likelihood, 0.0),
        is_tracking=schedule.is_tracking,
    )


def initial_state(params: Parameters, sequence: Sequence) -> State:
    """The state before the first row of `sequence.inputs`. What it holds is private."""
    require_float64()
    setup = jax.tree.map(jnp.asarray, sequence._setup)
    if params.network is not None and setup.view is None:
        raise InputError("These parameters have a network, but the sequence was prepared without depth.")
    if np.shape(params.intrinsics) != setup.rig.intrinsics.shape:
        raise InputError(
            f"The intrinsics have shape {np.shape(params.intrinsics)}, but a {setup.rig.model} lens has "
            f"{len(setup.rig.intrinsics)}."
        )
    code_size = 0 if params.network is None else code_size_of(params.network)
    queue = keyframes.empty_queue(setup.filter.tracks, setup.filter.landmarks, code_size) if code_size else None
    return jax.tree.map(jnp.asarray, State(setup, started(params, setup, code_size), queue))


def step(params: Parameters, state: State, inputs: Inputs) -> tuple[State, Result]:
    """One image: the next state, and that image's result. `inputs` is one row of `sequence.inputs`."""
    require_float64()
    params, state, inputs = jax.tree.map(jnp.asarray, (params, state, inputs))
    setup, odometer, queue = state
    if queue is None:
        odometer, progress = advance(params, setup, odometer, inputs, keyframe=None)
        return State(setup, odometer, None), _result(setup, inputs, progress)

    empty = keyframes.empty_queue(setup.filter.tracks, setup.filter.landmarks, queue.due.jacobian.shape[-1])
    queue = when(inputs.restart.present, lambda _: empty, queue)
    due = queue.due._replace(present=queue.due.present & inputs.capture.keep)
    odometer, progress = advance(params, setup, odometer, inputs, due)
    keep_image = partial(
        keyframes.keep_image,
        report=progress.report,
        shown=inputs.keyframe,
        view=setup.view,
        network=params.network,
        gives_points=setup.gives_points,
        method=setup.jacobian,
    )
    queue = when(inputs.capture.keep, recomputed(keep_image), queue)
    return State(setup, odometer, queue), _result(setup, inputs, progress)


def advance(
    params: Parameters, setup: Setup, odometer: Odometer, inputs: Inputs, keyframe: Keyframe | None
) -> tuple[Odometer, Progress]:
    """All of `step` but the sparse points and the network, which `Odometry` runs beside it."""
    capture = inputs.capture
    code_size = odometer.filter.codes.block.width - 1
    restarted = partial(started, params, setup, code_size, inputs.restart, capture.time_offset_s)
    state, clock_state, noise = when(inputs.restart.present, lambda _: restarted(), odometer)

    clock_state, duration_s, readings = clock.cut(
        clock_state, inputs.imu.readings, inputs.imu.duration_s, capture.time_offset_s
    )
    capture = capture._replace(time_offset_s=capture.time_offset_s + clock_state.lead_s)
    densities = _densities(params, setup, inputs.imu)
    imu = _interval(setup, inputs.imu, duration_s, readings, white=imu_noise.adapted(noise, densities))

    state = measurements.walk(propagate(state, imu), setup.measurements, duration_s)
    config = replace(setup.filter, sigma_px=params.sigma_px, drift_px=params.drift_px)  # type: ignore[arg-type]
    own_models = measurements.models(setup.measurements, inputs.readings, imu, clock_state.lead_s)
    state, report = observe(state, imu, capture, keyframe, config, own_models, setup.most_passes)

    noise = imu_noise.learn(noise, densities, report.update.imu_noise, duration_s)
    clock_state = clock.follow(clock_state, report.rig.time_offset_s)
    progress = Progress(
        report=report,
        offset_s=capture.time_offset_s,
        coming_offsets_s=clock_state.offsets_s,
        noise_factors=imu_noise.factors(noise),
        own_states={name: state.own_states[own] for name, own in measurements.places(setup.measurements)},
    )
    return Odometer(state, clock_state, noise), progress


def started(
    params: Parameters, setup: Setup, code_size: int, restart: Restart = NO_RESTART, offset_s: AnyArray = 0.0
) -> Odometer:
    """An empty window at a start. `code_size` is 0 without depth."""
    intrinsics = jnp.asarray(params.intrinsics, float)
    focal, centre = intrinsics[:2] * setup.resizing, (intrinsics[2:4] + 0.5) * setup.resizing - 0.5
    lens = jnp.concatenate([focal, centre, intrinsics[4:], setup.rig.lens[len(intrinsics) :]])
    state = starting_state(
        replace(setup.rig, lens=lens, time_offset_s=jnp.asarray(offset_s, float)),
        restart.navigation,
        jnp.asarray(restart.covariance),
        setup.filter,
        codes=keyframes.code_slots(setup.filter.clones, setup.keyframe_interval) if code_size else 0,
        code_size=code_size,
        own_states=measurements.joined(setup.measurements, "states"),
        own_sigmas=measurements.joined(setup.measurements, "sigmas"),
        joint_codes=setup.joint_codes,
    )
    return Odometer(state, clock.set_to(offset_s), imu_noise.NOTHING_FOUND)


def _densities(params: Parameters, setup: Setup, cells: ImuCells) -> imu_noise.Densities:
    stated = jnp.repeat(jnp.array([params.gyro_noise, params.accel_noise]), 3)
    return imu_noise.Densities(plain=stated * cells.loudness, floor=jnp.repeat(setup.noise_floors, 3))


def _interval(setup: Setup, cells: ImuCells, duration_s: Array, readings: Array, white: Array) -> ImuInterval:
    stated = jnp.column_stack([white[::3], setup.bias_walks]).ravel()
    noise = jnp.concatenate([stated, white + cells.turn_noise, cells.added_noise])
    return ImuInterval(duration_s, gyro=readings[:, :3], accel=readings[:, 3:], noise=noise)


def _result(setup: Setup, inputs: Inputs, progress: Progress) -> Result:
    report = progress.report
    return Result(
        time_s=setup.origin_s + (inputs.time_s + progress.offset_s),
        position=report.navigation.position,
        rotation=report.navigation.world_from_imu,
        velocity=report.navigation.velocity,
        covariance=report.covariance[at.POSE, at.POSE],
        log_likelihood=report.update.log_likelihood,
        is_tracking=jnp.asarray(True),
        states=progress.own_states,
    )


def _with_readings(sequence: Sequence, readings: Mapping[str, Readings]) -> Sequence:
    for name, each in readings.items():
        if not isinstance(each, Readings):
            raise InputError(f"The readings {name!r} are a {type(each).__name__}. Give an estimator.Readings.")
    inputs = sequence.inputs
    setup = sequence._setup
    ends_s = inputs.time_s + inputs.capture.time_offset_s
    starts_s = jnp.where(inputs.restart.present, ends_s, jnp.roll(ends_s, 1))
    sensors = measurements.checked({name: each.measurement for name, each in readings.items()})
    binned = {name: measurements.by_image(name, readings[name], setup.origin_s, starts_s, ends_s) for name in sensors}
    return replace(sequence, inputs=inputs._replace(readings=binned), _setup=replace(setup, measurements=sensors))
