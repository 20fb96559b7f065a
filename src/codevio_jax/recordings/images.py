"""Any image that a recording may hold, to 8-bit grey."""

import struct

import cv2
import numpy as np

from codevio_jax.recordings import limits
from codevio_jax.text_files import READ_ERRORS, AnyPath, size_in_bytes

JPEG_START = b"\xff\xd8"
_PNG_START = b"\x89PNG\r\n\x1a\n"
_JPEG_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SENSOR_BITS = (8, 10, 12, 16)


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


def decode_image(data: bytes) -> np.ndarray:
    """A file's content as grey of 8 or 16 bits, as the sensor saw it: an orientation tag is not applied."""
    is_jpeg = data.startswith(JPEG_START)
    refuse_if_huge(*_stated_size(data))
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION if is_jpeg else cv2.IMREAD_UNCHANGED
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags) if data else None
    except cv2.error:
        image = None
    if image is None:
        raise UnreadableImageError("it is cut short, damaged, or not an image" if data else "it is empty")
    if image.dtype not in (np.uint8, np.uint16):
        raise UnreadableImageError(f"its pixels are {image.dtype}, not 8 or 16 bits")
    if image.ndim == 3:
        return image[..., 0] if image.shape[2] < 3 else cv2.cvtColor(image[..., :3], cv2.COLOR_BGR2GRAY)
    return image


def refuse_if_huge(width: int, height: int) -> None:
    if max(width, height) > limits.MAX_IMAGE_SIDE:
        raise UnreadableImageError(f"{width} x {height} is over the limit of {limits.MAX_IMAGE_SIDE} pixels a side")


def bits_used(image: np.ndarray) -> int:
    """Sensors of 10 and 12 bits are often stored unscaled in 16."""
    brightest = int(image.max())
    return next(bits for bits in _SENSOR_BITS if brightest < 2**bits)


def to_8_bits(image: np.ndarray, sensor_bits: int) -> np.ndarray:
    """One scale serves the whole recording, since tracking assumes constant brightness; but no image is clipped."""
    if image.dtype == np.uint8:
        return image
    return (image >> (max(sensor_bits, bits_used(image)) - 8)).astype(np.uint8)


def _stated_size(data: bytes) -> tuple[int, int]:
    """Width and height without decoding, in the two formats where a small file can hold a huge image."""
    if data.startswith(_PNG_START) and len(data) >= 24:
        return struct.unpack_from(">II", data, 16)
    position = 2
    while data.startswith(JPEG_START) and position + 9 <= len(data) and data[position] == 0xFF:
        marker, length, _, height, width = struct.unpack_from(">BHBHH", data, position + 1)
        if marker in _JPEG_FRAME_MARKERS:
            return width, height
        position += 1 if marker == 0xFF else 2 + length
    return 0, 0
