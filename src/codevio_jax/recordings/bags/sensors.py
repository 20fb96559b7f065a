"""A bag's topics as image and IMU sources. Each is a stream of its own, so the order of writing does not matter."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice, takewhile
from typing import Any

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.bags.bag import Bag, Decoded, printable
from codevio_jax.recordings.bags.encodings import decode_message
from codevio_jax.recordings.bags.imu_messages import ACCEL, GYRO, ImuTopics, reading
from codevio_jax.recordings.samples.clock import Clock
from codevio_jax.recordings.samples.rows import StampedRows, in_time_order, with_interpolated
from codevio_jax.recordings.samples.sources import StoredImage
from codevio_jax.recordings.samples.units import StatedUnits

_IMU_BLOCK_ROWS = 256
_IMAGE_BLOCK_ROWS = 5
_FIRST_IMAGES = 20


class BagImu:
    cheap_rows = 4000
    stated_units = StatedUnits()

    def __init__(self, bag: Bag, topics: ImuTopics, clock: Clock) -> None:
        self.name = f"{bag.path}, {' and '.join(map(printable, dict.fromkeys((topics.gyro, topics.accel))))}"
        self._bag = bag
        self._topics = topics
        streams = (
            [(topics.gyro, (GYRO,)), (topics.accel, (ACCEL,))] if topics.are_apart else [(topics.gyro, (GYRO, ACCEL))]
        )
        self._streams = [
            (topic, clock.steadied(bag.name_of(topic), partial(self._as_stored, topic, vectors), is_camera=False))
            for topic, vectors in streams
        ]

    def place(self, number: int) -> str:
        return self._bag.place(self._topics.gyro, number)

    def blocks(self) -> Iterator[StampedRows]:
        streams = [
            in_time_order(
                blocks(), partial(self._bag.place, topic), self._bag.notices, _IMU_BLOCK_ROWS, keeps_bad_stamps=True
            )
            for topic, blocks in self._streams
        ]
        return with_interpolated(*streams) if self._topics.are_apart else streams[0]

    def _as_stored(self, topic: str, vectors: tuple[str, ...]) -> Iterator[StampedRows]:
        messages = self._readings(topic, vectors)
        while block := list(islice(messages, _IMU_BLOCK_ROWS)):
            rows = _rows_of(block, np.array([message.content for message in block]))
            is_finite = np.isfinite(rows.values).all(axis=1)
            for number in rows.numbers[~is_finite][:10]:
                self._bag.notices.warn("unreadable messages", f"{self._bag.place(topic, number)}: holds NaN. Skipped.")
            if is_finite.any():
                yield rows[is_finite]

    def _readings(self, topic: str, vectors: tuple[str, ...]) -> Iterator[Decoded]:
        for message in self._bag.read(topic):
            readings = {vector: reading(message.content, vector) for vector in vectors}
            if not (absent := [vector for vector, values in readings.items() if not values]):
                yield message._replace(content=[value for values in readings.values() for value in values])
            elif not self._topics.are_apart:
                place = self._bag.place(topic, message.number)
                self._bag.notices.warn("incomplete messages", f"{place}: is marked as having no {absent[0]}. Skipped.")


class BagImages:
    def __init__(self, bag: Bag, topic: str, clock: Clock) -> None:
        self.name = bag.name_of(topic)
        self._bag = bag
        self._topic = topic
        self._steadied = clock.steadied(self.name, self._as_stored, is_camera=True)
        self._times_ns_by_end: dict[int, np.ndarray] = {}

    def images(self) -> Iterator[StoredImage]:
        place = partial(self._bag.place, self._topic)
        for block in in_time_order(self._steadied(), place, self._bag.notices, _IMAGE_BLOCK_ROWS):
            for time_ns, (message,), number in zip(block.times_ns.tolist(), block.values, block.numbers, strict=True):
                yield StoredImage(time_ns, place(number), message.decode)

    def times_ns(self, end_ns: int = 2**63) -> np.ndarray:
        if end_ns not in self._times_ns_by_end:
            times_ns = takewhile(lambda time_ns: time_ns <= end_ns, (image.time_ns for image in self.images()))
            self._times_ns_by_end = {end_ns: np.fromiter(times_ns, np.int64)}
        return self._times_ns_by_end[end_ns]

    def count(self) -> int:
        return self._bag.topics[self._topic].count

    def first_times_ns(self) -> np.ndarray:
        return self._first_times_ns

    def examples(self) -> Iterator[StoredImage]:
        return islice(self.images(), 0, _FIRST_IMAGES, _FIRST_IMAGES // 4)

    @cached_property
    def _first_times_ns(self) -> np.ndarray:
        if not (times_ns := [image.time_ns for image in islice(self.images(), _FIRST_IMAGES)]):
            raise InputError(f"{self.name}: none of its messages can be read. Record or copy the bag again.")
        return np.array(times_ns, np.int64)

    def _as_stored(self) -> Iterator[StampedRows]:
        messages = self._bag.read(self._topic)
        while block := list(islice(messages, _IMAGE_BLOCK_ROWS)):
            yield _rows_of(block, np.array([[_ImageMessage(message.content)] for message in block]))


class _ImageMessage:
    """Equal to another with the same pixels, which tells a repeated message from colliding stamps."""

    def __init__(self, message: Any) -> None:
        self._message = message

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ImageMessage) and np.array_equal(self._message.data, other._message.data)

    def __hash__(self) -> int:
        return hash(self._message.data.tobytes())

    def decode(self, colour: bool = False) -> np.ndarray:
        return decode_message(self._message, colour)


def _rows_of(messages: list[Decoded], values: np.ndarray) -> StampedRows:
    return StampedRows(
        times_ns=np.array([message.time_ns for message in messages], np.int64),
        values=values,
        numbers=np.array([message.number for message in messages]),
    )
