"""Users' own measurements: a residual written in JAX, whose Jacobian is taken here."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from codevio_jax.calibration import GRAVITY
from codevio_jax.errors import InputError
from codevio_jax.filter import gates, kalman
from codevio_jax.filter import layout as at
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.joint_update import MeasurementModel
from codevio_jax.filter.state import FilterState
from codevio_jax.filter.updating import Update
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.geometry.rotations import exp
from codevio_jax.models.imu import ImuInterval

STAMP_TOLERANCE_S = 1e-6
"""Seconds since 1970 are rounded by nearly this much."""


@dataclass(frozen=True)
class Motion:
    """The IMU at the stamp of a reading, in the estimator's world, whose z is up."""

    rotation: Array
    """(3, 3): takes a vector in the IMU's axes to the world's."""
    position: Array
    """(3,), in metres."""
    velocity: Array
    """(3,), in m / s and the world's axes."""
    turn_rate: Array
    """(3,), in rad / s and the IMU's axes."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Measurement:
    """A sensor of your own."""

    residual: Callable[[Motion, Array, Array], Array] = field(metadata={"static": True})
    """From the motion, the `states` and one reading: a vector of differences, each divided by its noise's sigma."""
    size: int = field(metadata={"static": True})
    """The numbers in one reading."""
    states: ArrayLike = field(default_factory=lambda: np.zeros(0))
    """The first values of states of its own, such as a scale factor. A restart of the filter returns to them."""
    sigmas: ArrayLike = 0.0
    """How well those values are known: one for all, or one for each."""
    walks: ArrayLike = 0.0
    """Their random walks, per square root of a second."""
    gate_sigmas: ArrayLike = 3.0
    """A reading that is less likely than a normal variable this far out is refused."""
    per_image: int = field(default=8, metadata={"static": True})
    """Of more readings between two images, this many are taken, evenly."""


class Readings(NamedTuple):
    """All that one sensor read during a recording."""

    measurement: Measurement
    times_s: ArrayLike
    """(N,), in any order, on the clock of `Result.time_s`."""
    values: ArrayLike
    """(N, size). One that is not finite is passed over."""


class ImageReadings(NamedTuple):
    """One sensor's, since the last image."""

    present: Bool[AnyArray, " slots"]
    late_s: Float[AnyArray, " slots"]
    """From the image to the stamp, so not positive."""
    values: Float[AnyArray, "slots size"]


class _Given(NamedTuple):
    state: FilterState
    imu: ImuInterval


def checked(measurements: Mapping[str, Measurement]) -> dict[str, Measurement]:
    """With arrays of one length for the states, and in the order that JAX gives a dictionary."""
    return {name: _checked(name, measurements[name]) for name in sorted(measurements)}


def _checked(name: str, measurement: Measurement) -> Measurement:
    if not isinstance(measurement, Measurement):
        raise InputError(f"The measurement {name!r} is a {type(measurement).__name__}. Give an estimator.Measurement.")
    if measurement.size < 1 or measurement.per_image < 1:
        raise InputError(f"The measurement {name!r} needs a size and a per_image of at least 1.")
    states = jnp.atleast_1d(jnp.asarray(measurement.states, float))
    sigmas, walks = (jnp.asarray(values, float) for values in (measurement.sigmas, measurement.walks))
    if states.ndim != 1 or not {sigmas.shape, walks.shape} <= {(), states.shape}:
        raise InputError(
            f"The measurement {name!r} has states of shape {states.shape}, sigmas of {sigmas.shape} and walks of "
            f"{walks.shape}. Give a vector of states, and for the other two a number or a vector as long."
        )
    zero = jnp.zeros_like(states)
    gate_sigmas = jnp.asarray(measurement.gate_sigmas, float)
    return replace(measurement, states=states, sigmas=sigmas + zero, walks=walks + zero, gate_sigmas=gate_sigmas)


def joined(measurements: Mapping[str, Measurement], name: str) -> Array:
    """One of their vectors, over the state's whole block."""
    return jnp.concatenate([jnp.zeros(0), *(getattr(measurement, name) for measurement in measurements.values())])


def places(measurements: Mapping[str, Measurement]) -> Iterator[tuple[str, slice]]:
    """Each one's states within that block."""
    start = 0
    for name, measurement in measurements.items():
        stop = start + np.shape(measurement.states)[-1]
        yield name, slice(start, stop)
        start = stop


def by_image(name: str, readings: Readings, origin_s: Array, starts_s: Array, ends_s: Array) -> ImageReadings:
    """For each interval, the readings after its start and up to its end. Those two count from `origin_s`."""
    measurement = readings.measurement
    times_s, values = (jnp.asarray(array, float) for array in (readings.times_s, readings.values))
    values = values[:, None] if values.ndim == 1 else values
    if times_s.ndim != 1 or values.shape != (len(times_s), measurement.size):
        raise InputError(
            f"The readings {name!r} have times of shape {times_s.shape} and values of {values.shape}. "
            f"Give (N,) and (N, {measurement.size})."
        )
    is_finite = jnp.isfinite(times_s + values.sum(1))
    times_s = jnp.append(jnp.where(is_finite, times_s - origin_s, jnp.inf), jnp.inf)
    values = jnp.pad(jnp.where(is_finite[:, None], values, 0.0), ((0, 1), (0, 0)))
    order = jnp.argsort(times_s)
    first, stop = (jnp.searchsorted(times_s[order], edge_s + STAMP_TOLERANCE_S) for edge_s in (starts_s, ends_s))
    offsets, present = spaced(jnp.maximum(stop - first, 0)[:, None], measurement.per_image)
    # An empty slot repeats a real reading, since the residual of a made-up one might not be finite.
    taken = order[jnp.where(present, first[:, None] + offsets, 0)]
    return ImageReadings(present, jnp.where(present, times_s[taken] - ends_s[:, None], 0.0), values[taken])


def spaced(count: AnyArray, slots: int) -> tuple[AnyArray, AnyArray]:
    """For each slot, which of `count` readings it takes, and whether it takes one."""
    places = np.arange(slots)[None]
    return places * count.clip(min=slots) // slots, places < count


def walk(state: FilterState, measurements: Mapping[str, Measurement], duration_s: Array) -> FilterState:
    own = np.arange(state.layout.size)[state.layout.own.all]
    variances = joined(measurements, "walks") ** 2 * jnp.abs(duration_s)
    return state._replace(covariance=state.covariance.at[own, own].add(variances)) if len(own) else state


def models(
    measurements: Mapping[str, Measurement], readings: Mapping[str, ImageReadings], imu: ImuInterval, lead_s: Array
) -> list[MeasurementModel]:
    """The state is at `lead_s` after the time from which the readings' stamps count."""
    return [
        MeasurementModel(
            is_due=readings[name].present.any(),
            apply=partial(_update, measurements[name], own, readings[name], imu, lead_s),
        )
        for name, own in places(measurements)
    ]


def _update(
    measurement: Measurement,
    own: slice,
    readings: ImageReadings,
    imu: ImuInterval,
    lead_s: Array,
    update: Update,
    config: FilterConfig,
) -> Update:
    state = update.state
    columns = slice(0, state.layout.own.stop)

    def linearized(given: _Given, late_s: Array, reading: Array) -> tuple[Array, Array]:
        def residual(error: Array) -> tuple[Array, Array]:
            states = (given.state.own_states + error[state.layout.own.all])[own]
            value = measurement.residual(_motion(*given, error, late_s), states, reading)
            return (jnp.ravel(jnp.asarray(value, float)),) * 2

        return jax.jacfwd(residual, has_aux=True)(jnp.zeros(columns.stop))

    def if_finite(is_present: Array, late_s: Array, reading: Array) -> tuple[Array, Array, Array]:
        """A mask alone would keep a NaN out of the result, but not out of its gradient."""
        inputs = _Given(state, imu), late_s, reading
        held = lax.stop_gradient(inputs)
        is_used = is_present & jnp.isfinite(sum(part.sum() for part in linearized(*held)))
        return *linearized(*jax.tree.map(partial(jnp.where, is_used), inputs, held)), is_used

    slopes, values, is_used = jax.vmap(if_finite)(readings.present, readings.late_s - lead_s, readings.values)
    size = values.shape[1]
    rows = kalman.Rows(
        columns,
        jacobian=jnp.where(is_used[:, None, None], -slopes, 0.0).reshape(-1, columns.stop),
        residual=jnp.where(is_used[:, None], values, 0.0).ravel(),
        cost=is_used.sum() * size * kalman.LOG_TAU,
    )
    return update.conditioned(rows, partial(gates.gate_groups, size, measurement.gate_sigmas))[0]


def _motion(state: FilterState, imu: ImuInterval, error: Array, late_s: Array) -> Motion:
    """With an error of the state, and carried back to the stamp by the interval's mean readings."""
    now = kalman.moved_navigation(state, error)
    gain = jnp.eye(3) + state.rig.gyro_gain + error[at.GYRO_GAIN].reshape(3, 3)
    steps = len(imu.gyro)
    times_s = (np.arange(steps) + 0.5 - steps) / steps * jnp.maximum(imu.duration_s, STAMP_TOLERANCE_S)

    def rate_at(time_s: Array) -> Array:
        return gain @ jax.vmap(partial(jnp.interp, time_s, times_s), 1)(imu.gyro) - now.gyro_bias

    force = (1 + now.accel_scale) * imu.accel.mean(0) - now.accel_bias
    acceleration = now.world_from_imu @ force - np.array([0.0, 0.0, GRAVITY])
    return Motion(
        rotation=now.world_from_imu @ exp(rate_at(late_s / 2) * late_s),
        position=now.position + (now.velocity + acceleration * late_s / 2) * late_s,
        velocity=now.velocity + acceleration * late_s,
        turn_rate=rate_at(late_s),
    )
