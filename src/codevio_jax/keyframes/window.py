"""A keyframe's life: conditioned on marginalised points, handed to the filter, and refined when it leaves."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.estimates import DepthMap
from codevio_jax.filter import FilterConfig, Keyframe, StepReport
from codevio_jax.filter import layout as at
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.keyframes.config import DepthConfig
from codevio_jax.keyframes.depth_camera import DepthCamera, Exposure
from codevio_jax.keyframes.maps import Answer, Learned, MapMaker, Question
from codevio_jax.keyframes.neighbours import Neighbour
from codevio_jax.keyframes.pictures import Picture
from codevio_jax.keyframes.sparse import SparsePoints
from codevio_jax.keyframes.upright import UprightView, upright_turns
from codevio_jax.runtime.schedule import NETWORK_DELAY, REFINEMENT_DELAY, Background
from codevio_jax.sensors.images import Image

_MIN_PERIOD_S = 0.24  # in fast motion every image is kept, and maps would pile up to no gain
_LENS_STEP_PX = 1.0  # the filter's lens is followed in steps, since each has the kept images undistorted again


class _Kept(NamedTuple):
    """An image whose clone is in the window."""

    clone: int
    picture: Picture


@dataclass(frozen=True, eq=False)
class _Open:
    """A keyframe in the window."""

    question: Question
    answer: Callable[[], Answer]
    """Waits for the network."""
    earlier: list[Neighbour] = field(default_factory=list)
    """The images that have left the window before it, each with the last relative pose that the filter gave."""


class KeyframeWindow:
    """The keyframes whose clones are in the filter's window."""

    def __init__(self, calibration: Calibration, config: DepthConfig, sizes: FilterConfig, device: jax.Device) -> None:
        self._config = config
        self._clones = sizes.clones
        self._stated = calibration
        lens = calibration.camera
        self._depth_camera = DepthCamera(lens, calibration.mask)
        blank = Image(stamp_ns=0, time_s=0.0, stamp_sigma_s=0.0, grey=np.zeros((lens.height, lens.width), np.uint8))
        example = Picture(blank, Exposure(lens, np.zeros(3)), self._depth_camera)
        self._maps = MapMaker(config, sizes.tracks, example, device)
        self._entering: Background[Answer] = Background("network", NETWORK_DELAY)
        self._leaving: Background[DepthMap] = Background("refinement", REFINEMENT_DELAY)
        self._closed_s = -np.inf
        self._turns = 0
        self.code_size = self._maps.code_size
        updates_per_code = max(sizes.clones - 1 - NETWORK_DELAY, 1)  # It enters only after its own image's update.
        self.code_slots = -(-updates_per_code // config.keyframe_interval)
        self.no_keyframe = Keyframe(
            present=np.False_,
            clone=np.int32(0),
            ids=np.zeros(sizes.tracks, np.int32),
            log_depth=np.zeros(sizes.tracks),
            jacobian=np.zeros((sizes.tracks, self.code_size)),
            sigma=np.zeros(sizes.tracks),
        )
        self.clear()

    def clear(self) -> None:
        """Forget the keyframes and points of an earlier run of the filter."""
        self._lens = self._stated.camera
        self._points = SparsePoints(self._depth_camera)
        self._kept: deque[_Kept] = deque()
        self._open: deque[_Open] = deque()
        self._entering.forget()
        self._report: StepReport | None = None
        self._newest: tuple[_Open, StepReport] | None = None
        """With the last report that had its clone."""
        self._kept_since = self._config.keyframe_interval

    def abandon(self) -> list[DepthMap]:
        """`clear`, and give the maps of the keyframes that had left the window."""
        self.clear()
        return list(self._leaving.take(all_of_them=True))

    def next_for_filter(self) -> Keyframe:
        """What the next frame is to carry."""
        answer = next(self._entering.take(), None)
        return self.no_keyframe if answer is None else _for_filter(answer)

    def observe(self, tracked: TrackedImage, offset_s: float, report: StepReport) -> None:
        """Take in one step's results."""
        self._leaving.count_image()
        self._gather_points(report, tracked.time_s)
        self._report = report
        if tracked.view.keep:
            self._keep(tracked, offset_s, report)
        if self._open:
            self._newest = self._open[-1], report

    def latest_depth(self) -> DepthMap | None:
        if self._newest is None:
            return None
        keyframe, report = self._newest
        return self._maps.as_updated(keyframe.answer(), self._learned(keyframe.question, report))

    def take_depth_maps(self) -> list[DepthMap]:
        return list(self._leaving.take())

    def finish(self) -> list[DepthMap]:
        while self._kept and self._report is not None:
            self._release_oldest(self._report)
        return list(self._leaving.take(all_of_them=True))

    def _gather_points(self, report: StepReport, time_s: float) -> None:
        """The landmarks and features that have just left the filter."""
        position = _world_from_camera(report, int(report.clone))[:3, 3]
        if self._report is not None:
            before = self._report.landmarks
            ended = ~(before.ids[:, None] == report.landmarks.ids).any(1)
            self._points.add(before._replace(ids=np.where(ended, before.ids, -1)), position, time_s)
        self._points.add(report.update.marginalized, position, time_s)

    def _keep(self, tracked: TrackedImage, offset_s: float, report: StepReport) -> None:
        picture = Picture(tracked.image, self._exposure(report), self._depth_camera)
        self._kept.append(_Kept(int(report.clone), picture))
        if len(self._kept) == self._clones:  # The next image takes its slot.
            self._release_oldest(report)
        self._entering.count_image()
        self._kept_since += 1
        last_s = self._open[-1].question.picture.image.time_s if self._open else self._closed_s
        if self._kept_since >= self._config.keyframe_interval and tracked.time_s - last_s >= _MIN_PERIOD_S:
            self._begin(tracked, picture, offset_s, report)

    def _exposure(self, report: StepReport) -> Exposure:
        with suppress(InputError):  # A filter that is about to be given up may hold what is no lens.
            refined = replace(self._lens, intrinsics=tuple(report.rig.lens[at.INTRINSICS]))
            if self._depth_camera.difference_px(self._lens, refined) > _LENS_STEP_PX:
                self._lens = refined
        turn = report.rig.lens[at.READOUT] * np.asarray(report.turn_rate)
        return Exposure(self._lens, turn_in_readout=turn, reads_columns=self._stated.reads_columns)

    def _begin(self, tracked: TrackedImage, picture: Picture, offset_s: float, report: StepReport) -> None:
        view = tracked.view
        clone = int(report.clone)
        world_from_camera = _world_from_camera(report, clone)
        pixels, inside = self._depth_camera.locate_tracks(view.pixels, picture.exposure)
        points = self._points.for_new_keyframe(world_from_camera, view.ids, view.time_s)
        self._turns = upright_turns(world_from_camera, otherwise=self._turns)
        question = Question(
            picture=picture,
            clone=clone,
            imu_time_ns=tracked.image.imu_time_ns(offset_s),
            view=UprightView(self._depth_camera.size, self._turns),
            input_points=points if self._config.sparse_input else points.subset(slice(0)),
            ids=np.where(inside, view.ids, -1),
            pixels=pixels,
        )
        self._open.append(_Open(question, answer=self._entering.put(partial(self._maps.answer, question))))
        self._kept_since = 0

    def _release_oldest(self, report: StepReport) -> None:
        oldest = self._kept.popleft()
        if self._open and self._open[0].question.clone == oldest.clone:
            self._close(self._open.popleft(), report)
        for keyframe in self._open:
            keyframe.earlier.extend(_neighbours([oldest], keyframe, report))

    def _close(self, keyframe: _Open, report: StepReport) -> None:
        candidates = [*keyframe.earlier, *_neighbours(self._kept, keyframe, report)]
        learned = self._learned(keyframe.question, report)
        maps = self._maps
        self._leaving.put(lambda: maps.refined(keyframe.answer(), learned, candidates))
        self._closed_s = keyframe.question.picture.image.time_s

    def _learned(self, question: Question, report: StepReport) -> Learned:
        world_from_camera = _world_from_camera(report, question.clone)
        is_its_code = report.codes.active & (report.codes.clone == question.clone)
        values = np.sum(report.codes.values[is_its_code], axis=0)  # zero if it has not reached the filter
        now_at = _world_from_camera(report, int(report.clone))[:3, 3]
        return Learned(
            world_from_camera=world_from_camera,
            code=values[at.CODE],
            log_scale=values[at.LOG_SCALE],
            scale_sigma=float(report.scale_sigma or 0.0),
            points=self._points.for_leaving_keyframe(world_from_camera, question.ids, report.landmarks, now_at),
        )


def _for_filter(answer: Answer) -> Keyframe:
    question = answer.question
    at_tracks, jacobian = answer.decoded.at_tracks()
    # A point in the network's input must not also correct its output.
    is_input = np.isin(question.ids, question.input_points.ids)
    return Keyframe(
        present=np.True_,
        clone=np.int32(question.clone),
        ids=np.where(is_input, -1, question.ids),
        log_depth=at_tracks.mean,
        jacobian=jacobian,
        sigma=at_tracks.sigma,
    )


def _neighbours(kept: Sequence[_Kept], keyframe: _Open, report: StepReport) -> list[Neighbour]:
    poses = report.world_from_cameras[[item.clone for item in kept]]
    from_keyframe = np.linalg.solve(
        pose_matrix(poses[..., :3], poses[..., 3]), _world_from_camera(report, keyframe.question.clone)
    )
    return [Neighbour(item.picture, pose) for item, pose in zip(kept, from_keyframe, strict=True)]


def _world_from_camera(report: StepReport, clone: int) -> np.ndarray:
    return pose_matrix(report.world_from_cameras[clone, :, :3], report.world_from_cameras[clone, :, 3])
