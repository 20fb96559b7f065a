"""What the estimator is given: the parameters, and a recording as arrays."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from codevio_jax.depth.decoder import Decoder, JacobianMethod
from codevio_jax.depth.network import Network
from codevio_jax.errors import InputError
from codevio_jax.estimator.keyframes import KeyframeImage
from codevio_jax.estimator.measurements import ImageReadings, Measurement
from codevio_jax.estimator.network_view import NetworkView
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.frame import Capture
from codevio_jax.geometry.arrays import AnyArray
from codevio_jax.models.imu import Navigation
from codevio_jax.models.rig import Rig


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parameters:
    """What a run can be differentiated by: a pytree of floats. Change it with `dataclasses.replace`."""

    sigma_px: ArrayLike
    """White noise of a tracked pixel, as `FilterConfig.sigma_px`."""
    drift_px: ArrayLike
    """Its random walk, as `FilterConfig.drift_px`."""
    gyro_noise: ArrayLike
    """rad / s / sqrt(Hz). Where the samples are louder than stated, the density is as many times this."""
    accel_noise: ArrayLike
    """m / s^2 / sqrt(Hz), likewise."""
    intrinsics: ArrayLike
    """As `Camera.intrinsics`, in the pixels of the calibration: where the filter's estimate of the lens starts."""
    network: Network | Decoder | None
    """The weights, or None without depth. The network computes in their precision."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    """What holds for a whole run, besides the parameters."""

    filter: FilterConfig
    rig: Rig
    """As stated, for the images as tracked."""
    resizing: Float[AnyArray, "2"]
    """From the calibration's pixels to those."""
    bias_walks: Float[AnyArray, "2"]
    noise_floors: Float[AnyArray, "2"]
    """Each the gyro's, then the accelerometer's."""
    origin_s: Float[AnyArray, ""] = 0.0
    """From which the inputs' times count."""
    view: NetworkView | None = None
    gives_points: Bool[AnyArray, ""] = True
    measurements: dict[str, Measurement] = field(default_factory=dict)
    keyframe_interval: int = field(default=2, metadata={"static": True})
    jacobian: JacobianMethod = field(default="fd", metadata={"static": True})
    most_passes: int | None = field(default=None, metadata={"static": True})
    joint_codes: bool = field(default=False, metadata={"static": True})


class ImuCells(NamedTuple):
    """The IMU from the last image to this one by the host's offset, with a margin at each end."""

    duration_s: Float[AnyArray, ""]
    readings: Float[AnyArray, "cells 6"]
    """The means over `clock.cell_edges_s`."""
    loudness: Float[AnyArray, "6"]
    """The density that the samples show, over the stated one. At least 1."""
    turn_noise: Float[AnyArray, "6"]
    """To add to the density, for the errors of the gyro's gain in a fast turn."""
    added_noise: Float[AnyArray, "6"]
    """To add in quadrature, for readings that are missing, held or clipped."""


class Restart(NamedTuple):
    """The filter begins anew at this image."""

    present: Bool[AnyArray, ""]
    navigation: Navigation
    covariance: Float[AnyArray, "16 16"]


NO_RESTART = Restart(np.False_, Navigation._make((np.eye(3), *np.zeros((4, 3)), np.zeros(()))), np.eye(16))


class Inputs(NamedTuple):
    """One image's."""

    time_s: Float[AnyArray, ""]
    """Its stamp."""
    imu: ImuCells
    capture: Capture
    """With the host's time offset."""
    restart: Restart
    readings: dict[str, ImageReadings]
    keyframe: KeyframeImage | None = None


class Schedule(NamedTuple):
    """For each row of the result. Images that a restart goes through again have two steps, and lost ones none."""

    step: Int[AnyArray, " rows"]
    is_tracking: Bool[AnyArray, " rows"]
    time_s: Float[AnyArray, " rows"]
    """Of a row that holds an earlier step's pose while tracking is lost; otherwise infinite."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sequence:
    """A recording as a pytree of arrays with fixed shapes. It comes from `prepare`."""

    params: Parameters
    """Those of the calibration and the settings that it was prepared with."""
    inputs: Any
    """A pytree with a row for each call of `step`. What it holds is private."""
    _setup: Setup
    _schedule: Schedule


def sequence_of(params: Parameters, setup: Setup, inputs: list[Inputs], schedule: Schedule | None = None) -> Sequence:
    """By default each step has one row."""
    count = len(inputs)
    schedule = schedule or Schedule(np.arange(count), np.ones(count, bool), np.full(count, np.inf))
    setup = replace(setup, most_passes=int(setup.filter.iterations))
    return jax.tree.map(np.asarray, Sequence(params, _stacked(inputs), setup, schedule))


def stack(sequences: list[Sequence]) -> Sequence:
    """Several recordings along a new first axis, for `vmap`. The shorter ones are padded.

    A padded row repeats the last one, but is not `is_tracking`, and has a log-likelihood of 0.
    """
    if len({jax.tree.structure(sequence) for sequence in sequences}) != 1:
        raise InputError(
            "To be stacked, sequences need one lens model, one kind of network and the same sizes in Config."
        )
    steps = max(len(sequence.inputs.time_s) for sequence in sequences)
    rows = max(len(sequence._schedule.step) for sequence in sequences)
    return _stacked([_padded(jax.tree.map(np.asarray, sequence), steps, rows) for sequence in sequences])


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _padded(sequence: Sequence, steps: int, rows: int) -> Sequence:
    """With steps in which no time passes and nothing is seen."""
    inputs = sequence.inputs
    schedule = sequence._schedule
    idle = jax.tree.map(lambda values: values[-1], inputs)
    idle = idle._replace(
        imu=idle.imu._replace(duration_s=np.zeros(())),
        capture=idle.capture._replace(keep=np.False_, still=np.False_, is_repeat=np.True_),
        restart=NO_RESTART,
        keyframe=idle.keyframe and idle.keyframe._replace(present=np.False_),
    )
    held = Schedule(schedule.step[-1], np.False_, schedule.time_s[-1])

    def lengthened(tree: Any, row: Any, length: int) -> Any:
        return jax.tree.map(lambda a, b: np.concatenate([a, np.repeat([b], length - len(a), axis=0)]), tree, row)

    return replace(sequence, inputs=lengthened(inputs, idle, steps), _schedule=lengthened(schedule, held, rows))
