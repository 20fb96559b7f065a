"""The node's calibration: from files, and for what they leave open from the topics, just as from a bag's."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.recordings.bags import topics
from codevio_jax.recordings.bags.bag import Bag
from codevio_jax.recordings.bags.calibration import BagCalibration, BagPair
from codevio_jax.recordings.bags.storage import Topic
from codevio_jax.recordings.calibration_files import read_files
from codevio_jax.recordings.calibration_files.merging import Request, camera_topics, merge
from codevio_jax.recordings.calibration_files.pairing import merge_second, pairs_in
from codevio_jax.recordings.locate import unreadable_is_bad_input
from codevio_jax.recordings.parts import files_of_first
from codevio_jax.recordings.second_camera import quietly
from codevio_jax.ros.settings import Settings


class Overheard(Bag):
    """A bag in memory, of the few messages that may bear on the calibration."""

    def __init__(self) -> None:
        self.path = Path("ROS")
        self.topics = {}
        self._messages: dict[str, list[Any]] = {}

    def add(self, topic: str, message: Any) -> None:
        kind = type(message)
        self._messages.setdefault(topic, []).append(message)
        name = f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"
        self.topics[topic] = Topic(topic, name, count=len(self._messages[topic]), is_ros1=False)

    def contents(self, topic: str) -> Iterator[Any]:
        return iter(self._messages.get(topic, ()))


class Calibrator:
    def __init__(self, settings: Settings, camera: str, second: str | None, imu: str) -> None:
        """The three topics are by their full names. Raises InputError if a file is bad."""
        self.heard = Overheard()
        self.lack = ""
        """Why the last attempt gave no calibration."""
        self._settings = settings
        self._camera = camera
        self._second = second
        self._imu = imu
        with unreadable_is_bad_input():
            files = read_files(settings.calib)
        self._files = [file.for_rectified_images() for file in files] if topics.is_rectified(camera) else files

    def attempt(self) -> Calibration | None:
        """None while a part is lacking that may yet come. Raises InputError for one that is wrong."""
        with quietly():
            is_complete = self._merged() is not None
        return self._merged() if is_complete else None

    def _merged(self) -> Calibration | None:
        choices = self._settings.choices
        cameras = camera_topics(self._files)
        if choices.calibrated_as:
            names: tuple[str, ...] = (choices.calibrated_as,)
        else:
            names = topics.calibrated_names(self.heard, self._camera, None, cameras)
        own = BagCalibration(self.heard, self._camera, self._imu)
        given = merge(files_of_first(self._files, choices), Request(names, self._imu, self._settings.mask), own)
        self.lack = given.lack
        if given.missing:
            return None
        calibration = given.calibration()
        if self._second is None:
            return calibration

        named = choices.for_second.calibrated_as
        second_names = (named,) if named else tuple(topics.names_of(self._second, None, cameras))
        on_topics = BagPair(own, BagCalibration(self.heard, self._second, self._imu))
        pairs = [on_topics, *pairs_in(self._files, names, second_names)]
        try:
            second = merge_second(pairs, self._files, Request(second_names))
        except InputError as error:  # Its camera_info may be on its way.
            self.lack = f"The second camera, {self._second}: {error}"
            return None
        return replace(calibration, second_camera=second.beside(calibration))
