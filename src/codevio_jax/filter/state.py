"""The filter's state: one pytree of fixed shapes, whose slots have masks.

Marginalising a slot only clears its mask. Nothing measures a free slot, and whatever takes it next overwrites its
rows of the covariance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from codevio_jax.filter import fast_band
from codevio_jax.filter import layout as at
from codevio_jax.filter.config import FilterConfig
from codevio_jax.filter.layout import Block, Layout
from codevio_jax.geometry.lenses import AnyArray
from codevio_jax.models.imu import FirstEstimates, Navigation
from codevio_jax.models.reprojection import Pose
from codevio_jax.models.rig import Rig
from codevio_jax.models.stereo import lens_mixing

_NONE = np.zeros(0)
_FIRST_NOISE_FACTOR = 2.5  # From above: the first updates decide the most, and too low a noise refuses their tracks.
_FIRST_ZOOM_SIGMA_PX = 2.5
_RESTING_M_S = 0.1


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
    """A ring of the IMU's poses at images. The slot after `newest` holds the oldest."""

    world_from_imu: Float[AnyArray, "clones 3 3"]
    position: Float[AnyArray, "clones 3"]
    first_position: Float[AnyArray, "clones 3"]
    twist: Float[AnyArray, "clones 6"]
    """Angular and linear velocity in the IMU's axes, for the rolling shutter."""
    time_s: Float[AnyArray, " clones"]
    newest: Int[AnyArray, ""]
    accel: AccelWindow

    @property
    def poses(self) -> Pose:
        return Pose(self.world_from_imu, self.position, self.twist)

    @property
    def last_kept(self) -> Array:
        return (self.newest - 1) % self.position.shape[0]

    @property
    def oldest(self) -> Array:
        return (self.newest + 1) % self.position.shape[0]


class Optics(NamedTuple):
    """Optical stabilisation and focusing: see `moving_optics.py`."""

    values: Float[AnyArray, "clones 3"]
    """For each clone, as in `models/optics.py`."""
    variances: Float[AnyArray, "3"]
    """As the last seconds have shown them."""
    evidence_s: Float[AnyArray, "3"]
    """What each variance rests on, in seconds of images that could tell."""


class TrackTable(NamedTuple):
    """Observations that no update has used yet."""

    ids: Int[AnyArray, " tracks"]
    pixels: Float[AnyArray, "tracks clones cameras 2"]
    seen: Bool[AnyArray, "tracks clones"]
    found: Bool[AnyArray, "tracks clones cameras"]
    """Which of the cameras have a pixel, if it was `seen`."""


class Landmarks(NamedTuple):
    points: Float[AnyArray, "landmarks 3"]
    """x/z, y/z and 1/z in camera 0 of the anchor."""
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
    covariance: Float[AnyArray, "code_states code_states"] | None = None
    """Of all `values`, unless they are in the filter's own."""

    @property
    def are_joint(self) -> bool:
        return self.covariance is None

    @property
    def block(self) -> Block:
        """Their errors, by themselves."""
        return Block(0, *self.values.shape[-2:])


_NO_OPTICS = Optics(np.zeros((0, 3)), np.zeros(3), np.zeros(3))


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
    own_states: Float[AnyArray, " own"] = _NONE
    """Those of users' own measurements."""
    optics: Optics = _NO_OPTICS

    @property
    def layout(self) -> Layout:
        codes, code_width = self.codes.values.shape[-2:]
        return Layout.of_sizes(
            own=self.own_states.shape[-1],
            cameras=len(self.rig.cameras),
            lens=self.rig.lens.shape[-1],
            clones=self.clones.time_s.shape[-1],
            landmarks=self.landmarks.active.shape[-1],
            codes=codes,
            code_width=code_width if self.codes.are_joint else 0,
        )


def starting_state(
    rig: Rig,
    navigation: Navigation,
    covariance: AnyArray,
    config: FilterConfig,
    codes: int,
    code_size: int,
    own_states: AnyArray = _NONE,
    own_sigmas: AnyArray = _NONE,
    joint_codes: bool = True,
) -> FilterState:
    """An empty window with room for `codes` keyframes. The arithmetic is NumPy's or JAX's, as `covariance` is."""
    xp = covariance.__array_namespace__()
    cameras = len(rig.cameras)
    layout = Layout.of_sizes(
        own=len(own_states),
        cameras=cameras,
        lens=len(rig.lens),
        clones=config.clones,
        landmarks=config.landmarks,
        codes=codes,
        code_width=code_size + 1 if joint_codes else 0,
    )
    sigmas = _calibration_sigmas(layout, config) + xp.pad(own_sigmas, (layout.own.start, layout.size - layout.own.stop))
    prior = _stereo_prior(rig, layout, sigmas, config) if rig.other_cameras else xp.diag(sigmas**2)
    return FilterState(
        time_s=np.zeros(()),
        navigation=navigation,
        first=FirstEstimates(navigation.position.copy(), navigation.velocity.copy()),
        rig=rig,
        clones=_no_clones(layout),
        tracks=_no_tracks(config.tracks, config.clones, cameras),
        landmarks=_no_landmarks(config.landmarks),
        codes=_no_codes(codes, config.tracks, code_size + 1, are_joint=joint_codes),
        covariance=prior + xp.pad(covariance, (0, layout.size - len(covariance))),
        noise_factor=xp.asarray(xp.minimum(_FIRST_NOISE_FACTOR, config.max_noise_factor), dtype=float),
        own_states=own_states,
        optics=_first_optics(config.clones, xp.asarray(navigation.velocity)),
    )


def may_be_at_rest(velocity: AnyArray) -> AnyArray:
    return velocity @ velocity < _RESTING_M_S**2


def _first_optics(clones: int, velocity: AnyArray) -> Optics:
    """From rest the zoom begins free: it could pass for the first centimetres of motion, which fix the scale."""
    variances = may_be_at_rest(velocity) * np.array([0.0, 0.0, _FIRST_ZOOM_SIGMA_PX**2])
    return Optics(values=np.zeros((clones, 3)), variances=variances, evidence_s=np.zeros(3))


def _no_clones(layout: Layout) -> Clones:
    count = layout.clones.count
    noises = layout.accel_noise_columns.stop - layout.accel_noise_columns.start
    return Clones(
        world_from_imu=np.tile(np.eye(3), (count, 1, 1)),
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


def _no_tracks(count: int, clones: int, cameras: int) -> TrackTable:
    return TrackTable(
        ids=np.full(count, -1, np.int32),
        pixels=np.zeros((count, clones, cameras, 2)),
        seen=np.zeros((count, clones), bool),
        found=np.zeros((count, clones, cameras), bool),
    )


def _no_landmarks(count: int) -> Landmarks:
    return Landmarks(
        points=np.tile([0.0, 0.0, 1.0], (count, 1)),
        anchor=np.zeros(count, np.int32),
        track=np.zeros(count, np.int32),
        active=np.zeros(count, bool),
        strikes=np.zeros(count, np.int32),
    )


def _no_codes(count: int, tracks: int, width: int, *, are_joint: bool) -> Codes:
    return Codes(
        values=np.zeros((count, width)),
        clone=np.zeros(count, np.int32),
        active=np.zeros(count, bool),
        log_depth=np.zeros((count, tracks)),
        jacobian=np.zeros((count, tracks, width)),
        sigma=np.ones((count, tracks)),
        unused=np.zeros((count, tracks), bool),
        covariance=None if are_joint else np.zeros((count * width, count * width)),
    )


def _calibration_sigmas(layout: Layout, config: FilterConfig) -> AnyArray:
    """Over the whole state. A sum of masks, since the settings may be traced."""
    states = np.arange(layout.size)
    extrinsics, lenses = layout.extrinsics.of(states), layout.lenses.of(states)
    priors = [
        (extrinsics[:, :3], config.extrinsic_sigma_rad),
        (extrinsics[:, 3:], config.extrinsic_sigma_m),
        (states[at.TIME_OFFSET], config.time_offset_sigma_s),
        (states[at.CLOCK_DRIFT], config.clock_drift_sigma),
        (states[at.GYRO_GAIN], config.gyro_gain_sigma),
        (lenses[:, at.PINHOLE], config.pinhole_sigma_px),
        (lenses[:, at.REFINED_DISTORTION], config.distortion_sigma),
        (lenses[:, at.READOUT], config.readout_sigma_s),
    ]
    sigmas = sum(sigma * np.isin(states, places) for places, sigma in priors)
    return config.online_calibration * sigmas + fast_band.GAIN_SIGMA * (states == at.FAST_GAIN)


def _stereo_prior(rig: Rig, layout: Layout, sigmas: AnyArray, config: FilterConfig) -> AnyArray:
    """A stereo calibration knows the cameras far better against each other than against the IMU.

    So the second camera has the first one's errors, as if rigidly joined to it, and small ones of its own.
    """
    xp = sigmas.__array_namespace__()
    first, second = rig.cameras
    baseline = xp.asarray(second.camera_in_imu - first.camera_in_imu)
    states = np.eye(layout.size)
    first_turn, first_shift, turn, shift = states[layout.extrinsics.all].reshape(4, 3, -1)
    mixing = states + turn.T @ first_turn + shift.T @ first_shift
    mixing[layout.lenses.all, layout.lenses.all] = lens_mixing(rig)
    mixing = mixing + shift.T @ xp.cross(baseline[None], np.eye(3)) @ first_turn

    own = config.stereo_sigma_rad * turn.sum(0) + config.baseline_sigma * xp.linalg.norm(baseline) * shift.sum(0)
    sigmas = xp.where((turn + shift).any(0), config.online_calibration * own, sigmas)
    return (mixing * sigmas[None] ** 2) @ mixing.T
