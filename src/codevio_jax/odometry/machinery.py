"""The compiled pieces of the pure estimator that one `Odometry` runs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.depth import Network, load_network
from codevio_jax.depth.decoder import Decoder, code_size_of
from codevio_jax.estimator import measurements
from codevio_jax.estimator.clock import CELLS
from codevio_jax.estimator.keyframes import KeyframeImage, no_keyframe
from codevio_jax.estimator.measurements import Measurement
from codevio_jax.estimator.sequence import NO_RESTART, ImuCells, Inputs, Parameters, Setup
from codevio_jax.estimator.stepping import Odometer, Progress, advance, started
from codevio_jax.filter import Keyframe
from codevio_jax.frontend.view import View
from codevio_jax.initialize.starter import REWIND_S
from codevio_jax.odometry.config import Config
from codevio_jax.odometry.inputs import capture_of, parameters_of, setup_of
from codevio_jax.odometry.own_readings import OwnReadings
from codevio_jax.runtime.devices import filter_device, find_device
from codevio_jax.runtime.packed_program import PackedProgram
from codevio_jax.runtime.programs import side_by_side
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate

if TYPE_CHECKING:
    from codevio_jax.keyframes.window import KeyframeWindow


class Extensions(NamedTuple):
    """What a user has plugged in."""

    network: Network | Decoder | None = None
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
        setup = setup_of(self._calibration, as_tracked.camera, config, as_tracked.second_camera)
        self.setup = replace(setup, measurements=self._sensors)
        network_device = find_device(config.depth.device or config.device) if config.depth.enabled else None
        if network_device and self._network is None:
            self._network = load_network(config.depth.weights or None, device=network_device)
        code_size = 0 if self._network is None else code_size_of(self._network)
        self.keyframes, self.filter = side_by_side(
            lambda: self._keyframe_window(as_tracked, network_device) if network_device else None,
            partial(self._compile, code_size),
        )
        self.state = self.filter.zero_state()  # Every run begins by a restart, so its values do not matter.

    def _keyframe_window(self, as_tracked: Calibration, device: jax.Device) -> "KeyframeWindow":
        from codevio_jax.keyframes import window  # only now, since it brings in the refinement

        config = self.config
        assert self._network is not None
        return window.KeyframeWindow(
            as_tracked,
            config.depth,
            config.filter,
            self._network,
            device,
            filter_device(config.device),
            gives_maps=self.tape is None,
            lookahead=config.lookahead,
        )

    def _compile(self, code_size: int) -> PackedProgram:
        cells = ImuCells(np.zeros(()), np.zeros((CELLS, 6)), *np.zeros((3, 6)))
        view = View.empty(0.0, self.config.filter.tracks)
        capture = capture_of(view, offset_s=0.0, sigma_s=0.0, still=False, cameras=len(self.setup.rig.cameras))
        inputs = Inputs(0.0, cells, capture, NO_RESTART, self.own_readings.take(0.0, 0.0))
        keyframe = no_keyframe(self.config.filter.tracks, code_size) if code_size else None
        return PackedProgram(
            None if self.setup.measurements else "filter",
            _advance,
            (self.params, self.setup),
            lambda constants: started(constants[0], constants[1], code_size),
            (inputs, keyframe),
            filter_device(self.config.device),
            donates=True,
        )


def _advance(
    constants: tuple[Parameters, Setup], state: Odometer, inputs: tuple[Inputs, Keyframe | None]
) -> tuple[Odometer, Progress]:
    return advance(*constants, state, *inputs)
