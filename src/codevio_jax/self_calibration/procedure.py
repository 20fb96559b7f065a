"""The steps of a calibration without a target, and the reasons to refuse one."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from codevio_jax.calibration import Calibration, Camera, ImuNoise
from codevio_jax.errors import InputError
from codevio_jax.filter import Navigation
from codevio_jax.frontend.view import ImageTracks, View
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.initialize.accel_axes import axes_costs
from codevio_jax.odometry import Config
from codevio_jax.recordings.checks import check_streams
from codevio_jax.recordings.samples.axes import Axes
from codevio_jax.recordings.source import Source
from codevio_jax.self_calibration.adjustment import Adjustment, adjust, nodes_at
from codevio_jax.self_calibration.dead_reckoning import reckon, travels_between
from codevio_jax.self_calibration.footage import REACH_S, Footage, Hint, best_stretches, read_footage, track
from codevio_jax.self_calibration.lens_choice import usual_lens
from codevio_jax.self_calibration.outcome import ADVICE, Outcome, WhiteNoise
from codevio_jax.self_calibration.settling import Knowledge, Part, settle
from codevio_jax.sensors.imu_history import GYRO, ImuHistory
from codevio_jax.sensors.imu_noise import NoiseEstimate, shown_noise
from codevio_jax.smoother.problem import Nodes
from codevio_jax.sync import alignment
from codevio_jax.sync.alignment import Alignment, Matches
from codevio_jax.sync.axes import ALL_REVERSED, CHOICE_COUNT, CHOICE_MATRICES, choice_text
from codevio_jax.sync.gyro import with_reversed_gyro

_LOGGER = logging.getLogger(__name__)
_LEAST_S, _LEAST_PAIRS = 3.0, 12
_LEAST_RATE_SPREAD, _RATE_SPAN_S = 0.02, 0.2  # rad / s, of means over that long
_SEARCH_ITERATIONS, _POLISH_ITERATIONS = 12, 6
_DISTINCTLY_WORSE, _OTHER_HAND_RATIO = 1.15, 1.5  # residuals, as multiples of the best
_LOWERING_MARGIN = 1.5
_AXES_WINDOW_S, _AXES_PERIOD_S = 3.0, 1.0
_SUSPECT_COST_RATIO, _BLAMING_NOISE_RATIO = 1.25, 1.5
_MAX_TRACK_SIGMA_PX = 1.5
_MAX_UNEXPLAINED_RAD, _MAX_UNEXPLAINED_SHARE = 0.006, 0.15
_MAX_FOCAL_SIGMA, _MAX_ROTATION_SIGMA_RAD, _MAX_OFFSET_SIGMA_S = 0.025, 0.025, 0.006
_HOW_TO_MOVE = "Record 20 s or more of uneven turns about all three axes, walking about, with texture in view."
_DISAGREEMENT = (
    "no rigid camera turns as both the images and the gyro say. Switch stabilisation off, keep to one zoom, and "
    "--mask what moves with the camera. Check the gyro's unit, that its axes are right-handed (--gyro-axes), and "
    "that the two clocks are within a second."
)
_LEFT_HANDED = (
    "no rigid camera turns as both the images and the gyro say, but the gyro's mirror image fits: its axes seem to be "
    "left-handed. Reverse the wrong one, as in --gyro-axes=x,-y,z, and with --accel-axes if both sensors share it."
)
# A world in a mirror turns as a real one does for a camera that is mounted otherwise, but accelerates the other way.
_MAYBE_MIRRORED = (
    "Mirrored images, which front cameras often give, look just like an accelerometer with the other sign. If its sign "
    "is right, switch the mirroring off: the path and the map would be mirrored too."
)

# The share of the work that is done before and after each step.
_READING, _TRACKING, _RETRACKING, _ADJUSTING = (0, 15), (15, 35), (45, 65), (70, 100)


class _UnfitError(Exception):
    """Why a stretch gives no calibration, and the way out."""


def calibrate(
    source: Source,
    config: Config,
    start_s: float | None = None,
    end_s: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Outcome:
    """Raises InputError if neither of the two most promising stretches gives one that can be trusted."""
    streams = source.streams
    check_streams(streams, start_s, end_s)

    def between(first: int, last: int) -> Callable[[float], None]:
        return lambda share: progress(round(first + share * (last - first)), 100)

    reasons: list[str] = []
    for stretch in best_stretches(streams, *streams.window_ns(start_s, end_s)):
        if reasons:
            _LOGGER.info("The stretch with the most motion gave no calibration. Trying another.")
        try:
            outcome = _calibrate_on(read_footage(streams, stretch, config, between(*_READING)), source, config, between)
        except _UnfitError as reason:
            reasons.append(str(reason))
        except np.linalg.LinAlgError:
            reasons.append(_DISAGREEMENT)
        else:
            progress(100, 100)
            return outcome
    raise InputError(f"{source.name}: cannot be calibrated: {reasons[0]}")


def stand_in(source: Source) -> Calibration:
    """What is given, and anything for the rest: enough to read the recording and to track its images."""
    given = source.given
    height, width = source.streams.image_shape
    camera = given.camera or alignment.plain_lens(width, height)
    return Calibration(
        camera=camera,
        imu_from_camera=np.eye(4) if given.imu_from_camera is None else given.imu_from_camera,
        time_offset_s=given.time_offset_s,
        imu_noise=ImuNoise(**given.noise_figures),
        readout_s=given.readout_s,
        mask=given.mask_for(camera),
        reads_columns=given.reads_columns,
    )


def _calibrate_on(
    footage: Footage, source: Source, config: Config, between: Callable[[int, int], Callable[[float], None]]
) -> Outcome:
    _require_motion(footage)
    given = source.given
    imu = footage.imu
    mask = stand_in(source).mask
    lens = given.camera.resized(*footage.size) if given.camera else None

    tracked = track(footage, lens or alignment.plain_lens(*footage.size), mask, None, config, between(*_TRACKING))
    rough, has_lens, has_extrinsics = _best_start(_matches(tracked, imu), footage, lens, given.imu_from_camera)
    hint = Hint(rough.imu_from_camera, rough.offset_s, rough.gyro_bias)
    tracked = track(footage, rough.camera, mask, hint, config, between(*_RETRACKING))
    matches = _matches(tracked, imu)
    rough = alignment.refine(rough, matches, imu, _POLISH_ITERATIONS, holds_lens=has_lens)

    stated = given.imu_from_camera if has_extrinsics else None
    start = Calibration(
        camera=rough.camera if has_lens else usual_lens(rough.camera),
        imu_from_camera=pose_matrix(rough.imu_from_camera, np.zeros(3)) if stated is None else stated,
        time_offset_s=rough.offset_s,
        # White noise is taken from the samples alone.
        imu_noise=replace(ImuNoise(**given.noise_figures), gyro_noise=0.0, accel_noise=0.0),
        readout_s=given.readout_s,
        mask=mask,
        reads_columns=given.reads_columns,
    )
    adjustment, accel_axes = _adjusted(start, rough, tracked, matches, imu, config, between(*_ADJUSTING))
    if accel_axes == choice_text(ALL_REVERSED) and not has_extrinsics:
        _LOGGER.warning("%s: %s", source.name, _MAYBE_MIRRORED)
    if accel_axes and source.choices.accel_axes is not None:
        cause = "the accelerometer's axes are not the gyro's: as read, it disagrees with the motion in the images"
        fitting = source.streams.accel_axes.then(Axes.parse(accel_axes, "--accel-axes"))
        raise _UnfitError(f"{cause}. Put it right with --accel-axes={fitting}")
    calibration, knowledge = settle(adjustment, has_lens=has_lens, has_extrinsics=has_extrinsics)
    _require_essentials(calibration.camera, knowledge)
    if lens and not has_lens:
        _LOGGER.warning("%s: the lens does not fit the images, so it was estimated anew.", given.size_place)
    if given.imu_from_camera is not None and not has_extrinsics:
        cause = "the given camera-to-IMU transform does not fit the motion, so it was estimated anew"
        _LOGGER.warning("%s: %s.", source.name, cause)
    return replace(_outcome(source, footage, adjustment, calibration, knowledge), accel_axes=accel_axes)


def _require_motion(footage: Footage) -> None:
    seconds = footage.frames[-1].time_s - footage.frames[0].time_s if footage.frames else 0.0
    if seconds < _LEAST_S:
        raise _UnfitError(f"it has only {seconds:.1f} s of changing images with the IMU's samples. {_HOW_TO_MOVE}")
    rates = footage.imu.means(footage.frames[0].time_s + np.arange(0, seconds, _RATE_SPAN_S))[:, GYRO]
    if np.linalg.norm(rates.std(0)) < _LEAST_RATE_SPREAD:
        raise _UnfitError(f"the rig hardly turns. {_HOW_TO_MOVE}")


def _matches(tracked: list[ImageTracks], imu: ImuHistory) -> Matches:
    matches = Matches.of(tracked, imu)
    if len(matches) < _LEAST_PAIRS:
        raise _UnfitError(f"the images show too little to track, or the gyro has gaps throughout. {_HOW_TO_MOVE}")
    return matches


def _from_nothing(matches: Matches, imu: ImuHistory, size: tuple[int, int]) -> Alignment:
    guesses = alignment.first_guesses(matches, imu, size, REACH_S)
    if not guesses:
        raise _UnfitError(f"the images show too little to track. {_HOW_TO_MOVE}")
    refined = (alignment.refine(guess, matches, imu, _SEARCH_ITERATIONS) for guess in guesses)
    return min(refined, key=lambda rough: rough.residual_px)


def _best_start(
    matches: Matches, footage: Footage, lens: Camera | None, imu_from_camera: np.ndarray | None
) -> tuple[Alignment, bool, bool]:
    """And whether it has the given lens, and the given extrinsics. Each is used unless it fits distinctly worse."""

    def improved(rough: Alignment, *, holds_lens: bool = False) -> Alignment:
        return alignment.refine(rough, matches, footage.imu, _SEARCH_ITERATIONS, holds_lens=holds_lens)

    best = _from_nothing(matches, footage.imu, footage.size)
    left_handed = _from_nothing(matches, with_reversed_gyro(footage.imu, -np.inf, np.inf), footage.size)
    if best.residual_px > _OTHER_HAND_RATIO * left_handed.residual_px:
        raise _UnfitError(_LEFT_HANDED)
    limit_px = _DISTINCTLY_WORSE * best.residual_px
    has_lens = has_extrinsics = False
    if lens and (other := improved(replace(best, camera=lens), holds_lens=True)).residual_px < limit_px:
        best = other
        has_lens = True
    if imu_from_camera is not None:
        other = improved(replace(best, imu_from_camera=imu_from_camera[:3, :3]), holds_lens=has_lens)
        has_extrinsics = other.residual_px < limit_px and alignment.is_near(other, imu_from_camera[:3, :3])
        best = other if has_extrinsics else best
    return best, has_lens, has_extrinsics


def _adjusted(
    start: Calibration,
    rough: Alignment,
    tracked: list[ImageTracks],
    matches: Matches,
    imu: ImuHistory,
    config: Config,
    progress: Callable[[float], None],
) -> tuple[Adjustment, str | None]:
    """And the accelerometer's axes, if both the search and the smoother favour others than those that are read."""
    nodes, seen = nodes_at(tracked, rough.offset_s, imu, start.imu_noise, config)
    travels = travels_between(nodes, matches.times_s + rough.offset_s, alignment.travels(rough, matches, imu))

    def fitting(nodes: Nodes, navigation: Navigation) -> Adjustment | None:
        try:
            adjustment = adjust(start, nodes, seen, navigation, config, progress)
        except (ArithmeticError, RuntimeError, ValueError):  # the solvers', on a problem with no solution
            return None
        limit_rad = min(_MAX_UNEXPLAINED_RAD, _MAX_UNEXPLAINED_SHARE * adjustment.varying_turn_rad())
        fits = adjustment.solution.sigmas_px[0] < _MAX_TRACK_SIGMA_PX and adjustment.unexplained_turn_rad() < limit_rad
        return adjustment if fits else None

    as_read = fitting(nodes, reckon(nodes, rough, travels))
    costs = _mean_axes_costs(start, rough, tracked, imu)
    if costs[0] - costs.min() > np.log(_SUSPECT_COST_RATIO):
        axes = int(costs.argmin())
        nodes = nodes._replace(
            intervals=nodes.intervals._replace(accel=nodes.intervals.accel @ CHOICE_MATRICES[axes].T)
        )
        other = fitting(nodes, reckon(nodes, rough, travels))
        noise_as_read = as_read.solution.noise.accel_factor if as_read else np.inf
        if other and _BLAMING_NOISE_RATIO * other.solution.noise.accel_factor < noise_as_read:
            return other, choice_text(axes)
    if as_read is None:
        raise _UnfitError(_DISAGREEMENT)
    return as_read, None


def _mean_axes_costs(start: Calibration, rough: Alignment, tracked: list[ImageTracks], imu: ImuHistory) -> np.ndarray:
    views = [View(s.time_s, s.ids, s.pixels, rough.camera.unproject(s.pixels), keep=True) for s in tracked]
    views = [replace(view, ids=np.where(np.isfinite(view.bearings[:, 0]), view.ids, -1)) for view in views]
    costs = []
    for first_s in np.arange(views[0].time_s, views[-1].time_s, _AXES_PERIOD_S):
        window = [view for view in views if first_s <= view.time_s <= first_s + _AXES_WINDOW_S]
        noise = NoiseEstimate(imu, ImuNoise(), floor=ImuNoise()).shown(first_s + _AXES_WINDOW_S + rough.offset_s)
        if (found := axes_costs(window, imu, replace(start, imu_noise=noise), rough.gyro_bias)) is not None:
            costs.append(found)
    return np.mean(costs, axis=0) if costs else np.zeros(CHOICE_COUNT)


def _require_essentials(camera: Camera, knowledge: dict[Part, Knowledge]) -> None:
    """No default would do for these."""
    limits = {
        Part.FOCAL: _MAX_FOCAL_SIGMA * camera.intrinsics[0],
        Part.ROTATION: _MAX_ROTATION_SIGMA_RAD,
        Part.OFFSET: _MAX_OFFSET_SIGMA_S,
    }
    vague = [
        part
        for part, limit in limits.items()
        if not (knowledge[part].is_confirmed or knowledge[part].sigmas.max() < limit)
    ]
    if vague:
        advice = " ".join(f"For the {part.value}: {ADVICE[part]}." for part in vague)
        raise _UnfitError(f"the motion does not reveal the {' or the '.join(part.value for part in vague)}. {advice}")


def _outcome(
    source: Source, footage: Footage, adjustment: Adjustment, tracked: Calibration, knowledge: dict[Part, Knowledge]
) -> Outcome:
    """At the images' recorded size, and on their clock."""
    streams = source.streams
    height, width = streams.image_shape
    zoom = width / footage.size[0]
    in_pixels = (Part.FOCAL, Part.ASPECT, Part.CENTRE)
    noise = _white_noise(adjustment, footage.imu)
    gyro_noise, accel_noise = noise.densities.tolist()
    errors_px = adjustment.reprojection_errors_px()
    first_ns, last_ns = footage.stretch
    return Outcome(
        calibration=replace(
            tracked,
            camera=tracked.camera.resized(width, height),
            time_offset_s=tracked.time_offset_s + source.given.time_offset_s,
            imu_noise=replace(tracked.imu_noise, gyro_noise=gyro_noise, accel_noise=accel_noise),
        ),
        shift_ns=source.shift_ns,
        knowledge=knowledge
        | {part: knowledge[part]._replace(sigmas=zoom * knowledge[part].sigmas) for part in in_pixels},
        noise=noise,
        reprojection_px=zoom * float(np.median(errors_px)),
        observations=len(errors_px),
        span_s=((first_ns - streams.first_image_ns) / 1e9, (last_ns - streams.first_image_ns) / 1e9),
        topic=source.image_topic,
        quarter_turns=source.quarter_turns,
    )


def _white_noise(adjustment: Adjustment, imu: ImuHistory) -> WhiteNoise:
    """The samples' own roughness in motion, as the smoother corrects it: footsteps are rough, but no noise."""
    nodes = adjustment.problem.nodes
    fitted = adjustment.solution.noise

    def by_sensor(densities: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(densities.reshape(-1, 2, 3) ** 2, axis=-1))

    shown = by_sensor(np.array([shown_noise(imu, time_s) for time_s in nodes.times_s[::-4]]))
    factors = np.array([fitted.gyro_factor, fitted.accel_factor])
    found = np.median(by_sensor(nodes.intervals.white), axis=0) * factors
    lower, usual, upper = np.percentile(shown, (16, 50, 84), axis=0).clip(min=1e-6)
    # The images tell a quiet IMU's noise poorly, so what they say counts downward only with a margin.
    floor = Config().min_imu_noise
    most = _LOWERING_MARGIN * np.maximum(found, (floor.gyro_noise, floor.accel_noise))
    densities = np.where(factors > 1, np.maximum(usual, found), np.minimum(usual, most))
    return WhiteNoise(densities, spreads=densities * (upper - lower) / (2 * usual))
