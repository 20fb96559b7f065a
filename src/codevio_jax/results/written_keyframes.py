"""A run's keyframes, read back from its folder, to be fused at other poses than the filter's."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from codevio_jax.estimates import DepthMap


class WrittenKeyframes:
    """It keeps what the files do not hold exactly."""

    def __init__(self, folder: Path) -> None:
        self.stamps_ns: list[int] = []
        self.poses: list[np.ndarray] = []
        """The filter's world_from_camera."""
        self._scale_sigmas: list[float] = []
        self._folder = folder
        self._last: DepthMap

    def add(self, depth_map: DepthMap) -> None:
        self.stamps_ns.append(depth_map.time_ns)
        self.poses.append(depth_map.world_from_camera)
        self._scale_sigmas.append(depth_map.scale_sigma)
        self._last = depth_map

    def at(self, poses: np.ndarray) -> Iterator[DepthMap]:
        """As much of each as fusing needs."""
        for stamp_ns, scale_sigma, pose in zip(self.stamps_ns, self._scale_sigmas, poses, strict=True):
            colour_path = self._folder / "colour" / f"{stamp_ns}.jpg"
            yield replace(
                self._last,
                time_ns=stamp_ns,
                world_from_camera=pose,
                image=_read(self._folder / "images" / f"{stamp_ns}.png"),
                colour=cv2.cvtColor(_read(colour_path), cv2.COLOR_BGR2RGB) if colour_path.exists() else None,
                depth=_read_metres(self._folder / "depth" / f"{stamp_ns}.png"),
                sigma=_read(self._folder / "sigma" / f"{stamp_ns}.png") / np.float32(1000),
                scale_sigma=scale_sigma,
            )


def _read_metres(path: Path) -> np.ndarray:
    """0 where the depth was too far for its file: those pixels would make a false wall."""
    millimetres = _read(path)
    return millimetres * (millimetres < np.iinfo(np.uint16).max) / np.float32(1000)


def _read(path: Path) -> np.ndarray:
    image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if image is None:
        raise OSError(f"{path} cannot be read back.")
    return image
