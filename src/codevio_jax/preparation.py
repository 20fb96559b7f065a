"""A recording as the pure estimator's inputs."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from codevio_jax.depth import Network
from codevio_jax.depth.decoder import Decoder, image_shape
from codevio_jax.estimates import Estimate, Status
from codevio_jax.estimator.keyframes import KeyframeImage
from codevio_jax.estimator.sequence import Inputs, Schedule, Sequence, sequence_of
from codevio_jax.odometry import Config, Odometry
from codevio_jax.odometry.inputs import cell_readings
from codevio_jax.odometry.machinery import Tape, TapedStep
from codevio_jax.pipeline import estimates_by_image, require_start, run_findings, samples_for
from codevio_jax.recordings import Recording, check_recording
from codevio_jax.runtime.stopwatch import Stopwatch


def prepare(
    recording: Recording,
    config: Config | None = None,
    *,
    start_s: float | None = None,
    end_s: float | None = None,
    network: Network | Decoder | None = None,
) -> Sequence:
    """Track the images and find the start, on the host. It runs `Odometry` once, to learn of any restarts.

    `start_s` and `end_s` count from the first image. `network` takes the place of the weights that `config` names.
    Raises `EstimatorError` if the recording allows no start.
    """
    config = config or Config()
    check_recording(recording, start_s, end_s, stereo=config.stereo)
    tape = Tape()
    with jax.enable_x64(False):
        odometry = Odometry(
            recording.calibration, replace(config, live=False, loops=False, map=""), network=network, _tape=tape
        )
        samples = samples_for(config, recording, start_s, end_s)
        estimates = [estimate for some in estimates_by_image(odometry, samples, Stopwatch()) for estimate in some]
        estimates += odometry.finish()
    require_start(odometry, run_findings(odometry, recording, start_s, end_s), recording)

    first = tape.steps[0]
    origin_ns = first.stamp_ns - round(first.inputs.time_s * 1e9)
    params = tape.machinery.params
    setup = replace(tape.machinery.setup, origin_s=origin_ns / 1e9, jacobian=config.depth.jacobian)
    inputs = [_with_whole_margin(taped.inputs, tape) for taped in tape.steps]
    if window := tape.machinery.keyframes:
        params = replace(params, network=_in_float64(window.network))
        setup = replace(setup, view=window.view)
        tracks = config.filter.tracks
        blank = np.zeros(image_shape(window.network), np.uint8)
        nothing = KeyframeImage(np.False_, np.int32(0), blank, np.zeros(tracks, np.int32), np.zeros((tracks, 2)))
        inputs = [
            one._replace(keyframe=taped.keyframe or nothing) for one, taped in zip(inputs, tape.steps, strict=True)
        ]
    return sequence_of(params, setup, inputs, _schedule(tape.steps, estimates, origin_ns))


def _with_whole_margin(inputs: Inputs, tape: Tape) -> Inputs:
    """A live run has the IMU only as far as it needs it. One with other parameters may need more."""
    duration_s = inputs.imu.duration_s
    start_s = inputs.time_s + inputs.capture.time_offset_s - duration_s
    return inputs._replace(imu=inputs.imu._replace(readings=cell_readings(tape.imu, start_s, duration_s)))


def _in_float64(network: Network | Decoder) -> Any:
    """In float32, its rounding would drown a check of the gradient by differences. An encoder sees only the images."""
    if isinstance(network, Network) and network.backbone:
        return replace(_in_float64(replace(network, backbone=None)), backbone=network.backbone)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), network)


def _schedule(steps: list[TapedStep], estimates: list[Estimate], origin_ns: int) -> Schedule:
    """The images of the first start's window, and then those that got an estimate, each with the step that gave it."""
    first_steps = {taped.stamp_ns: index for index, taped in reversed(list(enumerate(steps)))}
    rows = [(index, True, np.inf) for index in range(first_steps[estimates[0].image_time_ns])]
    by_pose: dict[bytes, int] = {}
    for estimate in estimates:
        if estimate.status == Status.LOST:
            rows.append((by_pose[estimate.pose.tobytes()], False, (estimate.time_ns - origin_ns) / 1e9))
        elif estimate.status != Status.FINISHED:
            by_pose[estimate.pose.tobytes()] = first_steps[estimate.image_time_ns]
            rows.append((first_steps[estimate.image_time_ns], True, np.inf))
    return Schedule._make(map(np.array, zip(*rows, strict=True)))
