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
from codevio_jax.depth import Network
from codevio_jax.depth.decoder import Decoder
from codevio_jax.errors import InputError
from codevio_jax.estimates import DepthMap
from codevio_jax.estimator.keyframes import KeyframeImage, for_filter, no_keyframe, shot_of
from codevio_jax.filter import FilterConfig, Keyframe, StepReport
from codevio_jax.filter import layout as at
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.keyframes.config import DepthConfig
from codevio_jax.keyframes.depth_camera import DepthCamera, Exposure, StereoRig
from codevio_jax.keyframes.maps import CodeEstimate, MapMaker, NetworkInput, Prediction, predict, sweep_for
from codevio_jax.keyframes.neighbours import Neighbour, partner_of
from codevio_jax.keyframes.pictures import Picture
from codevio_jax.keyframes.points import CompiledPoints, network_view
from codevio_jax.keyframes.upright import upright_turns
from codevio_jax.runtime.compiled_network import CompiledNetwork
from codevio_jax.runtime.schedule import NETWORK_DELAY, Background, refinement_delay
from codevio_jax.sensors.images import Image

_MIN_PERIOD_S = 0.34  # in fast motion every image is kept, and maps would pile up to no gain
_LENS_STEP_PX = 1.0  # the filter's lens is followed in steps, since each has the kept images undistorted again


class _Kept(NamedTuple):
    """An image whose clone is in the window."""

    clone: int
    picture: Picture


@dataclass(frozen=True, eq=False)
class _Open:
    """A keyframe in the window."""

    given: NetworkInput
    prediction: Callable[[], Prediction]
    """Waits for the network."""
    earlier: list[Neighbour] = field(default_factory=list)
    """The images that have left the window before it, each with the last relative pose that the filter gave."""


class KeyframeWindow:
    """The keyframes whose clones are in the filter's window."""

    def __init__(
        self,
        calibration: Calibration,
        config: DepthConfig,
        sizes: FilterConfig,
        network: Network | Decoder,
        device: jax.Device,
        filter_device: jax.Device,
        *,
        gives_maps: bool,
        lookahead: int,
    ) -> None:
        self.network = network
        self._config = config
        self._clones = sizes.clones
        self._stated = calibration
        lens = calibration.camera
        self._depth_camera = DepthCamera(lens, calibration.mask)
        self.view = network_view(calibration, self._depth_camera)
        is_stereo = calibration.second_camera is not None
        # On the filter's device, since the network's may lack float64.
        self._points = CompiledPoints(self.view, sizes, filter_device, is_stereo=is_stereo)
        blank = Image(stamp_ns=0, time_s=0.0, stamp_sigma_s=0.0, grey=np.zeros((lens.height, lens.width), np.uint8))
        example = Picture(blank, Exposure(lens, np.zeros(3)), self._depth_camera)
        sweep = sweep_for(example, device) if gives_maps else None
        # Last, since it is slow to trace. The others compile while the filter is traced.
        self._network = CompiledNetwork(self.network, sizes.tracks, config.jacobian, device)
        again = config.complete_again and config.sparse_input
        self._maps = MapMaker(self._network, sweep, completes_again=again) if sweep else None
        self._entering: Background[Prediction] = Background("network", NETWORK_DELAY)
        self._leaving: Background[DepthMap] = Background("refinement", refinement_delay(lookahead))
        self._closed_s = -np.inf
        self._turns = 0
        self.is_paused = False
        """To save time: no image becomes a keyframe, and those that leave are not refined."""
        self._no_keyframe = no_keyframe(sizes.tracks, self._network.code_size)
        self.clear()

    def clear(self) -> None:
        """Forget the keyframes and points of an earlier run of the filter."""
        self._lens = self._stated.camera
        self._points.clear()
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

    def next_for_filter(self, is_kept: bool) -> Keyframe:
        """What the next step is to be given."""
        prediction = next(self._entering.take(), None) if is_kept else None
        if prediction is None:
            return self._no_keyframe
        given = prediction.given
        return for_filter(given.clone, given.shot.ids, prediction.points.ids, *prediction.decoded.at_tracks())

    def observe(self, tracked: TrackedImage, offset_s: float, report: StepReport) -> Callable[[], KeyframeImage] | None:
        """Take in one step's results. If its image becomes a keyframe, a function gives what the network is shown."""
        self._leaving.count_image()
        self._report = report
        given = self._keep(tracked, offset_s, report) if tracked.view.keep else None
        if self._open:
            self._newest = self._open[-1], report
        return None if given is None else lambda: given.shown

    def latest_depth(self) -> DepthMap | None:
        if self._newest is None or self._maps is None:
            return None
        keyframe, report = self._newest
        return self._maps.as_updated(keyframe.prediction(), self._code_estimate(keyframe.given, report))

    def take_depth_maps(self) -> list[DepthMap]:
        return list(self._leaving.take())

    def finish(self) -> list[DepthMap]:
        while self._kept and self._report is not None:
            self._release_oldest(self._report)
        return list(self._leaving.take(all_of_them=True))

    def _keep(self, tracked: TrackedImage, offset_s: float, report: StepReport) -> NetworkInput | None:
        picture = Picture(tracked.image, self._exposure(report), self._depth_camera)
        self._kept.append(_Kept(int(report.clone), picture))
        self._entering.count_image()
        self._kept_since += 1
        last_s = self._open[-1].given.picture.image.time_s if self._open else self._closed_s
        is_keyframe = self._kept_since >= self._config.keyframe_interval and tracked.time_s - last_s >= _MIN_PERIOD_S
        given = self._network_input(tracked, picture, offset_s, report) if is_keyframe and not self.is_paused else None
        points = self._points.keep(report, given.shot if given and self._config.sparse_input else None)
        if len(self._kept) == self._clones:  # The next image takes its slot.
            self._release_oldest(report)
        if given:
            self._open.append(_Open(given, self._entering.put(partial(predict, self._network, given, points))))
            self._kept_since = 0
        return given

    def _exposure(self, report: StepReport) -> Exposure:
        with suppress(InputError):  # A filter that is about to be given up may hold what is no lens.
            refined = replace(self._lens, intrinsics=tuple(_as_focused(report)))
            if self._depth_camera.difference_px(self._lens, refined) > _LENS_STEP_PX:
                self._lens = refined
        turn = report.rig.lens[at.READOUT] * np.asarray(report.turn_rate)
        return Exposure(self._lens, turn_in_readout=turn, reads_columns=self._stated.reads_columns)

    def _network_input(
        self, tracked: TrackedImage, picture: Picture, offset_s: float, report: StepReport
    ) -> NetworkInput:
        clone = int(report.clone)
        pixels, inside = self._depth_camera.locate(tracked.view.bearings)
        self._turns = upright_turns(_world_from_camera(report, clone), otherwise=self._turns)
        ids = np.where(inside, tracked.view.ids, -1).astype(np.int32)
        return NetworkInput(
            picture=picture,
            clone=clone,
            imu_time_ns=tracked.image.imu_time_ns(offset_s),
            shot=shot_of(report, np.int32(self._turns), ids),
            stated_lens=self._stated.camera,
            track_pixels=pixels,
            image_shape=self._network.image_shape,
        )

    def _release_oldest(self, report: StepReport) -> None:
        oldest = self._kept.popleft()
        if self._open and self._open[0].given.clone == oldest.clone:
            self._close(self._open.popleft(), report)
        for keyframe in self._open:
            keyframe.earlier.extend(_neighbours([oldest], keyframe, report))

    def _close(self, keyframe: _Open, report: StepReport) -> None:
        self._closed_s = keyframe.given.picture.image.time_s
        if maps := self._maps:
            candidates = [*keyframe.earlier, *_neighbours(self._kept, keyframe, report)]
            partner = self._partner(keyframe.given.picture, report)
            estimate = self._code_estimate(keyframe.given, report)
            if self.is_paused:
                self._leaving.put(lambda: maps.as_updated(keyframe.prediction(), estimate))
            else:
                self._leaving.put(lambda: maps.refined(keyframe.prediction(), estimate, candidates, partner))

    def _partner(self, picture: Picture, report: StepReport) -> Neighbour | None:
        stated = self._stated.second_camera
        if stated is None or picture.image.second is None:
            return None
        first, second = report.rig.cameras
        try:
            lenses = first.lens_like(self._stated.camera), second.lens_like(stated.camera)
        except InputError:  # A filter that is about to be given up may hold what is no lens.
            return None
        return partner_of(
            picture, StereoRig(*lenses, np.linalg.solve(first.extrinsics, second.extrinsics), stated.mask)
        )

    def _code_estimate(self, given: NetworkInput, report: StepReport) -> CodeEstimate:
        is_its_code = report.codes.active & (report.codes.clone == given.clone)
        values = np.sum(report.codes.values[is_its_code], axis=0)  # zero if it has not reached the filter
        shot = given.shot._replace(world_from_camera=report.world_from_cameras[given.clone])
        return CodeEstimate(
            world_from_camera=_world_from_camera(report, given.clone),
            code=values[at.CODE],
            log_scale=values[at.LOG_SCALE],
            scale_sigma=float(report.scale_sigma or 0.0),
            points=self._points.with_landmarks(report, shot),
        )


def _neighbours(kept: Sequence[_Kept], keyframe: _Open, report: StepReport) -> list[Neighbour]:
    poses = report.world_from_cameras[[item.clone for item in kept]]
    from_keyframe = np.linalg.solve(
        pose_matrix(poses[..., :3], poses[..., 3]), _world_from_camera(report, keyframe.given.clone)
    )
    return [Neighbour(item.picture, pose) for item, pose in zip(kept, from_keyframe, strict=True)]


def _world_from_camera(report: StepReport, clone: int) -> np.ndarray:
    return pose_matrix(report.world_from_cameras[clone, :, :3], report.world_from_cameras[clone, :, 3])


def _as_focused(report: StepReport) -> np.ndarray:
    """The intrinsics at this image, with its zoom. A stabiliser's shift is in the camera's pose."""
    intrinsics = np.array(report.rig.intrinsics)
    if report.optics_px is not None:
        intrinsics[:2] *= 1 + report.optics_px[2] / intrinsics[0]
    return intrinsics
