"""The compiled pieces of the pure estimator that one `Odometry` runs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.depth import Network
from codevio_jax.estimator import measurements
from codevio_jax.estimator.clock import CELLS
from codevio_jax.estimator.keyframes import KeyframeImage
from codevio_jax.estimator.measurements import Measurement
from codevio_jax.estimator.sequence import NO_RESTART, ImuCells, Inputs, Parameters, Setup
from codevio_jax.estimator.stepping import Odometer, Progress, advance, started
from codevio_jax.filter import Keyframe
from codevio_jax.frontend.view import View
from codevio_jax.initialize.starter import REWIND_S
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.inputs import capture_of, parameters_of, setup_of
from codevio_jax.odometry.own_readings import OwnReadings
from codevio_jax.runtime.devices import find_device
from codevio_jax.runtime.packed_program import PackedProgram
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate

if TYPE_CHECKING:
    from codevio_jax.depth.decoder import Decoder
    from codevio_jax.keyframes.window import KeyframeWindow


class Extensions(NamedTuple):
    """What a user has plugged in."""

    network: "Network | Decoder | None" = None
    measurements: Mapping[str, Measurement] = {}


class TapedStep(NamedTuple):
    stamp_ns: int
    inputs: Inputs
    keyframe: KeyframeImage | None


class Tape:
    """Takes the inputs of every step that led to a pose, so that the pure estimator can go through them again."""

    def __init__(self) -> None:
        self.imu = ImuHistory(grows=True)
        self.steps: list[TapedStep] = []
        self.machinery: Machinery


class Machinery:
    """What is made once, and serves every run."""

    def __init__(
        self,
        calibration: Calibration,
        as_tracked: Calibration,
        config: Config,
        extensions: Extensions,
        noise: NoiseEstimate,
        imu: ImuHistory,
        stopwatch: Stopwatch,
        tape: Tape | None,
    ) -> None:
        self.config = config
        self.imu = imu
        self.noise = noise
        self.stopwatch = stopwatch
        self.tape = tape
        if tape:
            tape.machinery = self
        self._calibration = calibration
        self._network = extensions.network
        with jax.enable_x64():
            self._sensors = jax.device_get(measurements.checked(extensions.measurements))
        self.own_readings = OwnReadings(self._sensors, memory_s=max(config.start.window_max_s, REWIND_S) + 1)
        self.params = parameters_of(calibration, config)
        self.build_for(as_tracked)

    def build_for(self, as_tracked: Calibration) -> None:
        """For one camera or two, as it has. What a run of the filter had in its window is lost."""
        config = self.config
        self.keyframes = self._keyframe_window(as_tracked) if config.depth.enabled else None
        setup = setup_of(self._calibration, as_tracked.camera, config, as_tracked.second_camera)
        self.setup = replace(setup, measurements=self._sensors)
        self.filter, self.state = self._compile()

    def _keyframe_window(self, as_tracked: Calibration) -> "KeyframeWindow":
        from codevio_jax.keyframes import window  # only now, since it brings in the network

        config = self.config
        return window.KeyframeWindow(
            as_tracked,
            config.depth,
            config.filter,
            self._network,
            find_device(config.depth.device or config.device),
            find_device(config.device),
            gives_maps=self.tape is None,
        )

    def _compile(self) -> tuple[PackedProgram, Odometer]:
        """Also gives a state of the right shapes. Every run begins by a restart, so its values do not matter."""
        constants = self.params, self.setup
        with jax.enable_x64():
            shapes = jax.eval_shape(
                partial(started, code_size=self.keyframes.code_size if self.keyframes else 0), *constants
            )
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        cells = ImuCells(np.zeros(()), np.zeros((CELLS, 6)), *np.zeros((3, 6)))
        view = View.empty(0.0, self.config.filter.tracks)
        capture = capture_of(view, offset_s=0.0, sigma_s=0.0, still=False, cameras=len(self.setup.rig.cameras))
        inputs = Inputs(0.0, cells, capture, NO_RESTART, self.own_readings.take(0.0, 0.0))
        example = inputs, self.keyframes.no_keyframe if self.keyframes else None
        name = None if self.setup.measurements else "filter"
        program = PackedProgram(
            name, _advance, constants, state, example, find_device(self.config.device), donates=True
        )
        return program, program.put(state)


def _advance(
    constants: tuple[Parameters, Setup], state: Odometer, inputs: tuple[Inputs, Keyframe | None]
) -> tuple[Odometer, Progress]:
    return advance(*constants, state, *inputs)
