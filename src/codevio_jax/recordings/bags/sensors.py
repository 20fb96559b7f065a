"""A bag's topics as image and IMU sources. Each is a stream of its own, so the order of writing does not matter."""

import re
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice, takewhile
from operator import attrgetter
from typing import Any

import cv2
import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.bags.bag import Bag, printable
from codevio_jax.recordings.clock import Clock
from codevio_jax.recordings.images import UnreadableImageError, decode_image, refuse_if_huge
from codevio_jax.recordings.rows import Rows, in_time_order, joined
from codevio_jax.recordings.sources import StoredImage

_IMU_BLOCK_ROWS, _IMAGE_BLOCK_ROWS = 256, 5
_FIRST_IMAGES = 20
_IMU_VALUES = attrgetter(
    *(f"{vector}.{axis}" for vector in ("angular_velocity", "linear_acceleration") for axis in "xyz")
)

# Channels, and OpenCV's way to grey. It names a Bayer pattern by the second row's second and third pixels.
_ENCODINGS: dict[str, tuple[int, int | None]] = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUY2),
}
_SYNONYMS = {
    **{f"{bits}uc{n}": f"{name}{bits}" for bits in (8, 16) for n, name in ((1, "mono"), (3, "bgr"), (4, "bgra"))},
    **{"yuv422": "uyvy8", "uyvy": "uyvy8", "yuv422_yuy2": "yuyv8", "yuyv": "yuyv8"},
    **dict.fromkeys(("nv12", "nv21", "nv24"), "mono8"),  # the first plane is the brightness
}


class BagImu:
    cheap_rows = 4000
    stated_units: tuple[str | None, ...] = (None,) * 6

    def __init__(self, bag: Bag, gyro_topic: str, accel_topic: str, clock: Clock) -> None:
        self._bag = bag
        self._gyro_topic = gyro_topic
        self._accel_topic = accel_topic
        self._steadied = {
            topic: clock.steadied(f"{bag.path}, {printable(topic)}", partial(self._as_stored, topic), is_camera=False)
            for topic in dict.fromkeys((gyro_topic, accel_topic))
        }
        self.name = f"{bag.path}, {' and '.join(map(printable, dict.fromkeys((gyro_topic, accel_topic))))}"

    def place(self, number: int) -> str:
        return self._bag.place(self._gyro_topic, number)

    def blocks(self) -> Iterator[Rows]:
        gyro = self._ordered(self._gyro_topic)
        return gyro if self._accel_topic == self._gyro_topic else _with_accel(gyro, self._ordered(self._accel_topic))

    def _ordered(self, topic: str) -> Iterator[Rows]:
        place = partial(self._bag.place, topic)
        return in_time_order(self._steadied[topic](), place, self._bag.notices, _IMU_BLOCK_ROWS, keeps_bad_stamps=True)

    def _as_stored(self, topic: str) -> Iterator[Rows]:
        messages = self._bag.read(topic)
        while block := list(islice(messages, _IMU_BLOCK_ROWS)):
            times_ns, numbers, contents = zip(*block, strict=True)
            rows = Rows(np.array(times_ns, np.int64), np.array(list(map(_IMU_VALUES, contents))), np.array(numbers))
            used = slice(0 if topic == self._gyro_topic else 3, 6 if topic == self._accel_topic else 3)
            is_finite = np.isfinite(rows.values[:, used]).all(axis=1)
            for number in rows.numbers[~is_finite][:10]:
                self._bag.notices.warn("unreadable messages", f"{self._bag.place(topic, number)}: holds NaN. Skipped.")
            if is_finite.any():
                yield rows[is_finite]


def _with_accel(gyro_blocks: Iterator[Rows], accel_blocks: Iterator[Rows]) -> Iterator[Rows]:
    """The accelerometer, interpolated at the gyro's stamps where both were running."""
    accel = next(accel_blocks, None)
    for gyro in gyro_blocks:
        if accel is None:
            return
        while accel.times_ns[-1] < gyro.times_ns[-1] and (more := next(accel_blocks, None)) is not None:
            accel = joined([accel[max(int(np.searchsorted(accel.times_ns, gyro.times_ns[0])) - 1, 0) :], more])
        if len(gyro := gyro[(gyro.times_ns >= accel.times_ns[0]) & (gyro.times_ns <= accel.times_ns[-1])]):
            at_ns = gyro.times_ns - accel.times_ns[0]
            known_ns = np.maximum.accumulate(accel.times_ns) - accel.times_ns[0]
            axes = [np.interp(at_ns, known_ns, axis) for axis in accel.values[:, 3:].T]
            yield Rows(gyro.times_ns, np.column_stack([gyro.values[:, :3], *axes]), gyro.numbers)


class BagImages:
    def __init__(self, bag: Bag, topic: str, clock: Clock) -> None:
        self.name = f"{bag.path}, {printable(topic)}"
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

    def _as_stored(self) -> Iterator[Rows]:
        messages = self._bag.read(self._topic)
        while block := list(islice(messages, _IMAGE_BLOCK_ROWS)):
            times_ns, numbers, contents = zip(*block, strict=True)
            yield Rows(
                np.array(times_ns, np.int64), np.array([[_ImageMessage(c)] for c in contents]), np.array(numbers)
            )


class _ImageMessage:
    """Equal to another with the same pixels, which tells a repeated message from colliding stamps."""

    def __init__(self, message: Any) -> None:
        self._message = message

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ImageMessage) and np.array_equal(self._message.data, other._message.data)

    def __hash__(self) -> int:
        return hash(self._message.data.tobytes())

    def decode(self) -> np.ndarray:
        is_compressed = hasattr(self._message, "format")
        return decode_image(self._message.data.tobytes()) if is_compressed else _decode_raw(self._message)


def _decode_raw(message: Any) -> np.ndarray:
    encoding = message.encoding.strip().lower()
    parts = re.fullmatch(r"(\D+)(8|16)", _SYNONYMS.get(encoding, encoding))
    if not parts or parts[1] not in _ENCODINGS:
        raise UnreadableImageError(f"its encoding {encoding[:40]!r} is not grey, colour, Bayer or YUV of 8 or 16 bits")
    refuse_if_huge(message.width, message.height)
    channels, conversion = _ENCODINGS[parts[1]]
    pixel = np.dtype(np.uint8 if parts[2] == "8" else ">u2" if message.is_bigendian else "<u2")
    row_bytes = message.width * channels * pixel.itemsize
    # Rows may be padded; some drivers leave `step` at zero, or count it in pixels.
    step = message.step if row_bytes <= message.step <= len(message.data) / max(message.height, 1) else row_bytes
    if not 0 < step * message.height <= len(message.data) or not row_bytes:
        raise UnreadableImageError(f"it has too few bytes for {message.width} x {message.height} pixels")
    rows = message.data[: step * message.height].reshape(message.height, step)[:, :row_bytes].copy()
    image = rows.view(pixel).astype(pixel.newbyteorder("="), copy=False).reshape(message.height, -1, channels)
    try:
        return image[..., 0] if conversion is None else cv2.cvtColor(image, conversion)
    except cv2.error:
        raise UnreadableImageError(f"{message.width} x {message.height} is no size for {encoding!r}") from None
