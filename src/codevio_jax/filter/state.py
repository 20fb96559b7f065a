"""The filter's state: one pytree of fixed shapes, whose slots have masks.

Marginalising a slot only clears its mask. Nothing measures a free slot, and whatever takes it next overwrites its
rows of the covariance.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.calibration import Calibration
from codevio_jax.filter import fast_band
from codevio_jax.filter import layout as at
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.layout import Layout
from codevio_jax.geometry.lenses import AnyArray, LensModel
from codevio_jax.models.imu import FirstEstimates, Navigation

_FIRST_NOISE_FACTOR = 2.5  # From above: the first updates decide the most, and too low a noise refuses their tracks.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rig:
    """The calibration that the filter refines."""

    imu_from_camera: Float[AnyArray, "3 3"]
    camera_in_imu: Float[AnyArray, "3"]
    time_offset_s: Float[AnyArray, ""]
    lens: Float[AnyArray, " lens"]
    """The camera's intrinsics, then its readout time in seconds."""
    shutter_slope: Float[AnyArray, "2"]
    """As `Calibration.shutter_slope`."""
    model: LensModel = field(metadata={"static": True})
    clock_drift: Float[AnyArray, ""] = field(default_factory=lambda: np.zeros(()))
    """Seconds by which the time offset grows in a second."""
    gyro_gain: Float[AnyArray, "3 3"] = field(default_factory=lambda: np.zeros((3, 3)))
    """The true rate is `(I + gyro_gain) @ reading - gyro_bias`."""


class ScaleTrend(NamedTuple):
    """How the last seconds' updates have pulled on the metric scale: see `relinearization.py`."""

    score: Float[AnyArray, ""]
    variance: Float[AnyArray, ""]
    """Of `score`, were the filter right."""
    time_s: Float[AnyArray, ""]


class AccelWindow(NamedTuple):
    """What is remembered of the accelerometer over the window, from which the metric scale comes."""

    noise: Float[AnyArray, " noises"]
    """The estimate of `Layout.accel_noise_columns`: see `noise_states.py`."""
    pending: Float[AnyArray, " noises"]
    """The part of `noise` about which the readings have not been linearised yet."""
    prior: Float[AnyArray, "noises noises"]
    """The covariance of `noise` without the images."""
    fast_gain: Float[AnyArray, ""]
    slow_force: Float[AnyArray, "3"]
    """These two are `fast_band.py`'s."""
    trend: ScaleTrend


class Clones(NamedTuple):
    """A ring of camera poses. The slot after `newest` holds the oldest."""

    world_from_camera: Float[AnyArray, "clones 3 3"]
    position: Float[AnyArray, "clones 3"]
    first_position: Float[AnyArray, "clones 3"]
    twist: Float[AnyArray, "clones 6"]
    """Angular and linear velocity in the camera's axes, for the rolling shutter."""
    time_s: Float[AnyArray, " clones"]
    newest: Int[AnyArray, ""]
    accel: AccelWindow

    @property
    def last_kept(self) -> Array:
        return (self.newest - 1) % self.position.shape[0]

    @property
    def oldest(self) -> Array:
        return (self.newest + 1) % self.position.shape[0]


class TrackTable(NamedTuple):
    """Observations that no update has used yet."""

    ids: Int[AnyArray, " tracks"]
    pixels: Float[AnyArray, "tracks clones 2"]
    seen: Bool[AnyArray, "tracks clones"]


class Landmarks(NamedTuple):
    points: Float[AnyArray, "landmarks 3"]
    """x/z, y/z and 1/z in the anchor's camera."""
    anchor: Int[AnyArray, " landmarks"]
    track: Int[AnyArray, " landmarks"]
    active: Bool[AnyArray, " landmarks"]
    strikes: Int[AnyArray, " landmarks"]
    """Images in a row at which the gate refused it."""


class Codes(NamedTuple):
    """Each keyframe's code, and its decoder at the tracked pixels: `log_depth + jacobian @ value`."""

    values: Float[AnyArray, "codes width"]
    """The code, then the log of a scale factor on the whole map."""
    clone: Int[AnyArray, " codes"]
    active: Bool[AnyArray, " codes"]
    log_depth: Float[AnyArray, "codes tracks"]
    jacobian: Float[AnyArray, "codes tracks width"]
    sigma: Float[AnyArray, "codes tracks"]
    unused: Bool[AnyArray, "codes tracks"]


class FilterState(NamedTuple):
    time_s: Float[AnyArray, ""]
    """Since the start."""
    navigation: Navigation
    first: FirstEstimates
    rig: Rig
    clones: Clones
    tracks: TrackTable
    landmarks: Landmarks
    codes: Codes
    covariance: Float[AnyArray, "states states"]
    noise_factor: Float[AnyArray, ""]
    """How many times noisier than configured the tracks have lately been."""

    @property
    def layout(self) -> Layout:
        sizes = self.rig.lens.shape[-1], self.clones.time_s.shape[-1], self.landmarks.active.shape[-1]
        return Layout.of_sizes(*sizes, *self.codes.values.shape[-2:])


def initial_state(
    calibration: Calibration,
    navigation: Navigation,
    covariance: np.ndarray,
    config: FilterConfig,
    codes: int = 0,
    code_size: int = 0,
) -> FilterState:
    """An empty window with room for `codes` keyframes, as NumPy arrays.

    `covariance` is 16 x 16, of the errors of `navigation` in the order of its fields.
    """
    rig = rig_of(calibration)
    layout = Layout.of_sizes(len(rig.lens), config.clones, config.landmarks, codes, code_size + 1)
    whole = np.diag(_calibration_sigmas(layout, config) ** 2)
    whole[at.NAVIGATION, at.NAVIGATION] = covariance
    whole[at.FAST_GAIN, at.FAST_GAIN] = fast_band.GAIN_SIGMA**2
    navigation = jax.tree.map(lambda value: np.array(value, float), navigation)
    return FilterState(
        time_s=np.zeros(()),
        navigation=navigation,
        first=FirstEstimates(navigation.position.copy(), navigation.velocity.copy()),
        rig=rig,
        clones=_no_clones(layout),
        tracks=_no_tracks(config.tracks, config.clones),
        landmarks=_no_landmarks(config.landmarks),
        codes=_no_codes(codes, config.tracks, layout.codes.width),
        covariance=whole,
        noise_factor=np.array(min(_FIRST_NOISE_FACTOR, config.max_noise_factor), float),
    )


def rig_of(calibration: Calibration) -> Rig:
    camera = calibration.camera
    imu_from_camera = np.asarray(calibration.imu_from_camera, float)
    return Rig(
        imu_from_camera=imu_from_camera[:3, :3].copy(),
        camera_in_imu=imu_from_camera[:3, 3].copy(),
        time_offset_s=np.float64(calibration.time_offset_s),
        lens=np.array([*camera.intrinsics, calibration.readout_s or 0.0]),
        shutter_slope=calibration.shutter_slope(),
        model=camera.model,
    )


def _no_clones(layout: Layout) -> Clones:
    count = layout.clones.count
    noises = layout.accel_noise_columns.stop - layout.accel_noise_columns.start
    return Clones(
        world_from_camera=np.tile(np.eye(3), (count, 1, 1)),
        position=np.zeros((count, 3)),
        first_position=np.zeros((count, 3)),
        twist=np.zeros((count, 6)),
        time_s=np.zeros(count),
        newest=np.zeros((), np.int32),
        accel=AccelWindow(
            noise=np.zeros(noises),
            pending=np.zeros(noises),
            prior=np.zeros((noises, noises)),
            fast_gain=np.zeros(()),
            slow_force=np.zeros(3),
            trend=ScaleTrend(score=np.zeros(()), variance=np.zeros(()), time_s=np.zeros(())),
        ),
    )


def _no_tracks(count: int, clones: int) -> TrackTable:
    return TrackTable(
        ids=np.full(count, -1, np.int32),
        pixels=np.zeros((count, clones, 2)),
        seen=np.zeros((count, clones), bool),
    )


def _no_landmarks(count: int) -> Landmarks:
    return Landmarks(
        points=np.tile([0.0, 0.0, 1.0], (count, 1)),
        anchor=np.zeros(count, np.int32),
        track=np.zeros(count, np.int32),
        active=np.zeros(count, bool),
        strikes=np.zeros(count, np.int32),
    )


def _no_codes(count: int, tracks: int, width: int) -> Codes:
    return Codes(
        values=np.zeros((count, width)),
        clone=np.zeros(count, np.int32),
        active=np.zeros(count, bool),
        log_depth=np.zeros((count, tracks)),
        jacobian=np.zeros((count, tracks, width)),
        sigma=np.ones((count, tracks)),
        unused=np.zeros((count, tracks), bool),
    )


def _calibration_sigmas(layout: Layout, config: FilterConfig) -> np.ndarray:
    sigmas = np.zeros(layout.size)
    sigmas[at.EXTRINSIC_ROTATION] = config.extrinsic_sigma_rad
    sigmas[at.EXTRINSIC_POSITION] = config.extrinsic_sigma_m
    sigmas[at.TIME_OFFSET] = config.time_offset_sigma_s
    sigmas[at.CLOCK_DRIFT] = config.clock_drift_sigma
    sigmas[at.GYRO_GAIN] = config.gyro_gain_sigma
    lens = sigmas[layout.lens.all]
    lens[at.PINHOLE] = config.pinhole_sigma_px
    lens[at.REFINED_DISTORTION] = config.distortion_sigma
    lens[at.READOUT] = config.readout_sigma_s
    return sigmas * config.online_calibration
