"""The calibration that a bag carries: camera_info for the lens, and static transforms for the extrinsics."""

import logging
import re
from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.recordings.bags import realsense
from codevio_jax.recordings.bags.bag import Bag, printable
from codevio_jax.recordings.bags.topics import is_rectified, of_types
from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.document import document_of
from codevio_jax.recordings.calibration_files.merging import OwnCalibration
from codevio_jax.recordings.calibration_files.pairing import InTwoFiles
from codevio_jax.recordings.calibration_files.parts import Lens, Link
from codevio_jax.recordings.calibration_files.ros import CameraInfoFile

_LOGGER = logging.getLogger(__name__)
_CAMERA_INFO = ("sensor_msgs/msg/CameraInfo",)
_TREES = ("tf2_msgs/msg/TFMessage",)
_TRANSFORM = ("geometry_msgs/msg/Transform",)


class BagCalibration(OwnCalibration):
    def __init__(self, bag: Bag, image_topic: str, imu_topic: str) -> None:
        self._bag = bag
        self._image_topic = image_topic
        self._imu_topic = imu_topic

    def lens(self) -> Lens | None:
        if self._info_topic in of_types(self._bag, realsense.TEXT) and (text := self._bag.first(self._info_topic)):
            root = realsense.fields_of(self._bag, self._info_topic, text)
            _LOGGER.info("%s: the lens is taken from there.", root.place)
            return realsense.lens_of(root)
        if (file := self.info_file) is None:
            return None
        _LOGGER.info("%s: the lens is taken from there.", file.root.place)
        return file.lens("")

    @property
    def info_file(self) -> CameraInfoFile | None:
        if (info := self._info) is None:
            return None
        fields = {
            "width": info.width,
            "height": info.height,
            "distortion_model": info.distortion_model,
            **{name: _numbers(info, name).tolist() for name in "KDRP"},
            "binning_x": info.binning_x,
            "binning_y": info.binning_y,
            "roi": {name: getattr(info.roi, name) for name in ("x_offset", "y_offset", "width", "height")},
        }
        root = document_of(fields, self._bag.path, printable(self._info_topic))
        return CameraInfoFile(root, is_rectified=is_rectified(self._image_topic))

    def camera_from(self, other: "BagCalibration") -> np.ndarray | None:
        """From another camera to this one, by the static transforms."""
        links = {frame: link for _, more in chain(self._links(), other._links()) for frame, link in more.items()}
        target, source = self._frames[0], other._frames[0]
        if not (target and source) or (pose := parts.between_frames(links, target=target, source=source)) is None:
            return None
        where = document_of({}, self._bag.path, f"the transform from {printable(source)} to {printable(target)}")
        return parts.rigid(where, parts.inverted(self._frame_from_image()) @ pose @ other._frame_from_image())

    def imu_from_camera(self) -> np.ndarray | None:
        camera, imu = self._frames
        links: dict[str, Link] = {}
        for topic, more_links in self._links() if camera and imu and camera != imu else ():
            links |= more_links
            if (imu_from_frame := parts.between_frames(links, target=imu, source=camera)) is not None:
                where = document_of({}, self._bag.path, f"{printable(topic)} from {printable(camera)} to the IMU")
                self._announce(camera, imu)
                return parts.rigid(where, imu_from_frame @ self._frame_from_image())
        return None

    def what_is_lacking(self, part: str) -> str:
        if part == "lens":
            return f"{self._bag.path} has no {printable(self._info_topic)}, so it needs a calibration file. "
        camera, imu = self._frames
        frames = f"the images' frame {camera[:100]!r} to the IMU's {imu[:100]!r}"
        return f"{self._bag.path} has no camera-to-IMU transform: no tf_static leads from {frames}. "

    @cached_property
    def _info_topic(self) -> str:
        """It lies beside the image's topic. RealSense's recorder puts it under the stream's."""
        if stream := realsense.STREAM.match(self._image_topic):
            in_db3 = f"{stream[0]}/camera_info"
            return in_db3 if in_db3 in self._bag.topics else f"{stream[0]}/info/camera_info"
        return info_topic_of(self._image_topic)

    @cached_property
    def _info(self) -> Any:
        return self._bag.first(self._info_topic) if self._info_topic in of_types(self._bag, _CAMERA_INFO) else None

    @cached_property
    def _frames(self) -> tuple[str, str]:
        """The camera's and the IMU's."""
        return self._frame(self._image_topic) or _frame_of(self._info), self._frame(self._imu_topic)

    def _frame(self, topic: str) -> str:
        stream = realsense.STREAM.match(topic)
        return stream[0] if stream else _frame_of(self._bag.first(topic))

    def _links(self) -> Iterator[tuple[str, dict[str, Link]]]:
        """Message by message, since the last may lie at the bag's end."""
        for topic in of_types(self._bag, _TRANSFORM + realsense.TEXT):
            found = realsense.EXTRINSICS.fullmatch(topic)
            if found and found["stream"] in self._frames and (message := self._bag.first(topic)):
                if self._bag.topics[topic].type in realsense.TEXT:
                    matrix = realsense.stream_from_reference(realsense.fields_of(self._bag, topic, message))
                else:
                    matrix = _matrix_of(message)
                yield topic, {found["stream"]: Link(found["device"] + found["reference"], parts.inverted(matrix))}
        for topic in of_types(self._bag, _TREES):
            for message in self._bag.contents(topic) if topic.endswith("tf_static") else ():
                yield topic, links_of(message)

    def _frame_from_image(self) -> np.ndarray:
        """Rectifying turns a camera by R. A stereo pair's second camera may also bear the first one's frame."""
        if self._info is None or not is_rectified(self._image_topic):
            return np.eye(4)
        first = self._first_of_pair()
        rectified_from_frame = _numbers(first or self._info, "R").reshape(3, 3)
        if not rectified_from_frame.any():
            return np.eye(4)
        projection = _numbers(self._info, "P").reshape(3, 4)
        position = [-projection[0, 3] / projection[0, 0] if first else 0.0, 0.0, 0.0]
        return pose_matrix(rectified_from_frame.T, rectified_from_frame.T @ position)

    def _first_of_pair(self) -> Any:
        """The camera_info that has this one's frame but no baseline in P, if this one has a baseline."""

        def has_baseline(info: Any) -> bool:
            return bool(_numbers(info, "P").reshape(3, 4)[0, [0, 3]].all())

        if not has_baseline(self._info):
            return None
        infos = filter(None, map(self._bag.first, of_types(self._bag, _CAMERA_INFO)))
        return next((info for info in infos if _frame_of(info) == self._frames[0] and not has_baseline(info)), None)

    def _announce(self, camera: str, imu: str) -> None:
        taken = f"{self._bag.path}: the transform from {printable(camera)} to {printable(imu)} is taken from the bag"
        if "optical" in camera.lower() or realsense.STREAM.match(camera):
            _LOGGER.info("%s.", taken)
        else:
            caveat = "The first must be an optical frame (x right, y down, z forward), but is not named like one"
            _LOGGER.warning("%s. %s. If it is none, give the transform with --calib.", taken, caveat)


class BagPair(NamedTuple):
    first: BagCalibration
    second: BagCalibration

    def lens(self) -> Lens | None:
        return self.second.lens()

    def first_from_second(self) -> np.ndarray | None:
        """The baseline in camera_info is from a stereo calibration, where the static transforms may be a drawing's."""
        first, second = self.first.info_file, self.second.info_file
        if first and second and not _has_baseline(first) and _has_baseline(second):
            return InTwoFiles(first, second).first_from_second()
        if (pose := self.first.camera_from(self.second)) is not None and pose[:3, 3].any():
            return pose
        return InTwoFiles(first, second).first_from_second() if first and second else None


def _has_baseline(file: CameraInfoFile) -> bool:
    return (pose := file.rectified_from_camera()) is not None and bool(pose[:3, 3].any())


def _numbers(info: Any, name: str) -> np.ndarray:
    """ROS 2 spells K, D, R and P in lower case."""
    return np.asarray(getattr(info, name if hasattr(info, name) else name.lower()), float)


def _frame_of(message: Any) -> str:
    return "" if message is None else message.header.frame_id.strip("/")


def info_topic_of(image_topic: str) -> str:
    return re.sub(r"[^/]*(/compressed)?$", "camera_info", image_topic, count=1)


def links_of(message: Any) -> dict[str, Link]:
    """Of a TFMessage, by the child's frame."""
    return {
        stamped.child_frame_id.strip("/"): Link(_frame_of(stamped), _matrix_of(stamped.transform))
        for stamped in message.transforms
    }


def _matrix_of(transform: Any) -> np.ndarray:
    turn, move = transform.rotation, transform.translation
    return parts.quaternion_pose(wxyz=[turn.w, turn.x, turn.y, turn.z], position=[move.x, move.y, move.z])
