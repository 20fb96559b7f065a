"""Any image that a recording may hold, to 8 bits."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from codevio_jax.recordings import limits
from codevio_jax.recordings.samples.image_headers import JPEG_START, stated_size
from codevio_jax.text_files import READ_ERRORS, AnyPath, size_in_bytes

_SENSOR_BITS = (8, 10, 12, 14, 16)
_NARROW_SHARE = 0.25
_HEADROOM = 1.5


class UnreadableImageError(Exception):
    """One image is lost. The message says why."""


def read_image_file(path: AnyPath) -> bytes:
    try:
        if not path.is_file():
            raise UnreadableImageError("it is missing")
        if size_in_bytes(path) > limits.MAX_IMAGE_BYTES:
            raise UnreadableImageError(f"it is over the limit of {limits.MAX_IMAGE_BYTES // 2**20} MiB")
        return path.read_bytes()
    except READ_ERRORS as error:
        raise UnreadableImageError(str(getattr(error, "strerror", None) or error)) from None


def decode_image(data: bytes, colour: bool = False) -> np.ndarray:
    """A file's content as grey, or RGB, of 8 or 16 bits, as the sensor saw it: an orientation tag is not applied."""
    is_jpeg = data.startswith(JPEG_START)
    refuse_if_huge(*stated_size(data))
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION if is_jpeg and not colour else cv2.IMREAD_UNCHANGED
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags) if data else None
    except cv2.error:
        image = None
    if image is None:
        raise UnreadableImageError("it is cut short, damaged, or not an image" if data else "it is empty")
    if image.dtype not in (np.uint8, np.uint16):
        raise UnreadableImageError(f"its pixels are {image.dtype}, not 8 or 16 bits")
    if image.ndim == 3:
        conversion = cv2.COLOR_BGR2RGB if colour else cv2.COLOR_BGR2GRAY
        return image[..., 0] if image.shape[2] < 3 else cv2.cvtColor(image[..., :3], conversion)
    return image


def refuse_if_huge(width: int, height: int) -> None:
    if max(width, height) > limits.MAX_IMAGE_SIDE:
        raise UnreadableImageError(f"{width} x {height} is over the limit of {limits.MAX_IMAGE_SIDE} pixels a side")


@dataclass(frozen=True)
class GreyScale:
    """The range of 16-bit values that becomes 0 to 255. One serves a recording, so brightness stays constant."""

    black: float
    span: float

    @classmethod
    def of(cls, examples: Iterable[np.ndarray]) -> "GreyScale":
        """The sensor's range, often 10 to 14 bits; or the band in use, if it is as narrow as a thermal camera's."""
        images = [image for image in examples if image.dtype != np.uint8]
        if not images:
            return cls(black=0, span=2**16)
        sensor_span = max(map(_sensor_span, images))
        bands = [_band(image) for image in images]
        low = min(low for low, _ in bands)
        width = max(high for _, high in bands) - low
        if width >= sensor_span * _NARROW_SHARE or sensor_span == 256:
            return cls(black=0, span=sensor_span)
        span = max(_HEADROOM * width, 256)
        return cls(black=max(low - (span - width) / 2, 0), span=span)

    def to_8_bits(self, image: np.ndarray) -> np.ndarray:
        """Where an image would be clipped, the range follows it as far as it must."""
        low, high = _band(image)
        span = max(self.span, high + 1 - low)
        black = min(max(self.black, high + 1 - span), low)
        return ((image - np.float32(black)) * np.float32(256 / span)).clip(0, 255).astype(np.uint8)


def _sensor_span(image: np.ndarray) -> int:
    return next(2**bits for bits in _SENSOR_BITS if _band(image)[1] < 2**bits)


def _band(image: np.ndarray) -> tuple[float, float]:
    """The darkest and the brightest value, but for a few dead or hot pixels."""
    low, high = np.quantile(image[::2, ::2], [0.001, 0.999], method="nearest")
    return float(low), float(high)
