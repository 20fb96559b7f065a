"""The estimator's memory of sparse points, compiled, with its state on the device."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from codevio_jax.calibration import Calibration
from codevio_jax.estimator import sparse_points
from codevio_jax.estimator.keyframes import news_of
from codevio_jax.estimator.network_view import NetworkView, Shot
from codevio_jax.estimator.sparse_points import PointMemory, PointNews, SeenPoints, no_points
from codevio_jax.filter import FilterConfig, StepReport
from codevio_jax.keyframes.depth_camera import DepthCamera
from codevio_jax.keyframes.upright import UprightView
from codevio_jax.models.rig import rig_of
from codevio_jax.runtime.packed_program import PackedProgram


def network_view(calibration: Calibration, depth_camera: DepthCamera) -> NetworkView:
    return NetworkView(
        stated=rig_of(calibration).cameras[0],
        pinhole=np.array(depth_camera.camera.intrinsics[:4]),
        size=np.array(depth_camera.size, float),
        upright=np.array([UprightView(depth_camera.size, turns).affine() for turns in range(4)]),
    )


class CompiledPoints:
    """Its calls return at once, with a function that waits for the points."""

    def __init__(self, view: NetworkView, sizes: FilterConfig, device: jax.Device, *, is_stereo: bool = False) -> None:
        stereo = no_points(sizes.tracks) if is_stereo else None
        self._no_news = PointNews(no_points(sizes.features_per_update), no_points(sizes.landmarks), np.zeros(3), stereo)
        self._no_shot = Shot(np.eye(3, 4), view.stated.lens, np.zeros(3), np.int32(0), np.zeros(sizes.tracks, np.int32))
        memory = sparse_points.empty_memory(sizes.landmarks)
        example = self._no_news, self._no_shot, False
        self._gather = PackedProgram("points", _gather, view, lambda _: memory, example, device, donates=False)
        self._empty = self._memory = self._gather.put(memory)

    def clear(self) -> None:
        self._memory = self._empty

    def keep(self, report: StepReport, shot: Shot | None) -> Callable[[], SeenPoints]:
        """At a kept image. Without a `shot` it sees nothing."""
        self._memory, seen = self._gather(self._memory, (news_of(report), shot or self._no_shot, shot is not None))
        return seen

    def with_landmarks(self, report: StepReport, shot: Shot) -> Callable[[], SeenPoints]:
        """What an earlier keyframe would see if all landmarks left the filter now. The memory stays as it is."""
        news = self._no_news._replace(camera_position=news_of(report).camera_position)
        return self._gather(self._memory, (news, shot, True))[1]


def _gather(view: NetworkView, memory: PointMemory, inputs: Any) -> tuple[PointMemory, SeenPoints]:
    return sparse_points.gather(view, memory, *inputs)
