"""The pixels of an Image or CompressedImage message, as grey or RGB of 8 or 16 bits."""

import re
from typing import Any, NamedTuple

import cv2
import numpy as np

from codevio_jax.recordings.samples.images import UnreadableImageError, decode_image, refuse_if_huge


class _Encoding(NamedTuple):
    channels: int
    to_grey: int | None = None
    to_rgb: int | None = None
    planes: float = 1.0
    """The whole image's size over that of its first plane, which is the brightness."""


# OpenCV names a Bayer pattern by the second row's second and third pixels.
_ENCODINGS = {
    "mono": _Encoding(1),
    "rgb": _Encoding(3, cv2.COLOR_RGB2GRAY, cv2.COLOR_RGBA2RGB),  # The latter also takes three channels.
    "bgr": _Encoding(3, cv2.COLOR_BGR2GRAY, cv2.COLOR_BGR2RGB),
    "rgba": _Encoding(4, cv2.COLOR_RGBA2GRAY, cv2.COLOR_RGBA2RGB),
    "bgra": _Encoding(4, cv2.COLOR_BGRA2GRAY, cv2.COLOR_BGRA2RGB),
    "bayer_rggb": _Encoding(1, cv2.COLOR_BayerBG2GRAY, cv2.COLOR_BayerBG2RGB),
    "bayer_bggr": _Encoding(1, cv2.COLOR_BayerRG2GRAY, cv2.COLOR_BayerRG2RGB),
    "bayer_gbrg": _Encoding(1, cv2.COLOR_BayerGR2GRAY, cv2.COLOR_BayerGR2RGB),
    "bayer_grbg": _Encoding(1, cv2.COLOR_BayerGB2GRAY, cv2.COLOR_BayerGB2RGB),
    **dict.fromkeys(("uyvy", "yuv422"), _Encoding(2, cv2.COLOR_YUV2GRAY_UYVY, cv2.COLOR_YUV2RGB_UYVY)),
    **dict.fromkeys(("yuyv", "yuy2", "yuv422_yuy2"), _Encoding(2, cv2.COLOR_YUV2GRAY_YUY2, cv2.COLOR_YUV2RGB_YUY2)),
    **dict.fromkeys(("nv12", "nv21", "i420", "yv12"), _Encoding(1, planes=1.5)),
    "nv16": _Encoding(1, planes=2),
    "nv24": _Encoding(1, planes=3),
}
_SYNONYMS = {f"{bits}uc{n}": f"{name}{bits}" for bits in (8, 16) for n, name in ((1, "mono"), (3, "bgr"), (4, "bgra"))}


def decode_message(message: Any, colour: bool = False) -> np.ndarray:
    return _decode_compressed(message, colour) if hasattr(message, "format") else _decode_raw(message, colour)


def _decode_compressed(message: Any, colour: bool) -> np.ndarray:
    """image_transport writes "ORIGINAL; CODEC compressed STORED", and packs a Bayer mosaic as if it were grey."""
    data = message.data.tobytes()
    description = message.format.lower()
    mosaic = re.search(r"bayer_(rggb|bggr|gbrg|grbg)", description)
    if not mosaic or re.search(r"compressed\s+(bgr|rgb|mono)", description):
        return decode_image(data, colour)
    return _converted(decode_image(data)[..., None], _ENCODINGS[mosaic[0]], mosaic[0], colour)


def _decode_raw(message: Any, colour: bool) -> np.ndarray:
    name = message.encoding.strip().lower()
    encoding, bits = _parsed(name)
    refuse_if_huge(message.width, message.height)
    pixel = np.dtype(np.uint8 if bits == 8 else ">u2" if message.is_bigendian else "<u2")
    row_bytes = message.width * encoding.channels * pixel.itemsize
    step = _step(message, row_bytes, encoding.planes)
    if not 0 < step * message.height <= len(message.data) or not row_bytes:
        raise UnreadableImageError(f"it has too few bytes for {message.width} x {message.height} pixels")
    rows = message.data[: step * message.height].reshape(message.height, step)[:, :row_bytes].copy()
    image = rows.view(pixel).astype(pixel.newbyteorder("="), copy=False)
    if colour and encoding.planes > 1 and bits == 8:
        return _with_chroma(image, message.data[step * message.height :], step, name)
    return _converted(image.reshape(message.height, -1, encoding.channels), encoding, name, colour)


def _with_chroma(brightness: np.ndarray, data: np.ndarray, step: int, name: str) -> np.ndarray:
    """RGB from the planes that follow the brightness, or that alone if they are incomplete."""
    height, width = brightness.shape
    rows = height if name in ("nv16", "nv24") else height // 2
    columns, row_bytes = (width, 2 * step) if name == "nv24" else (width // 2, step)
    if not rows or not columns or row_bytes % 2 or len(data) < rows * row_bytes:
        return brightness
    data = data[: rows * row_bytes]
    pairs = data.reshape(rows, -1, 2) if name.startswith("nv") else np.dstack(list(data.reshape(2, rows, -1)))
    red_and_blue = pairs[:, :columns] if name in ("nv21", "yv12") else pairs[:, :columns, ::-1]
    chroma = cv2.resize(np.ascontiguousarray(red_and_blue), (width, height))
    return cv2.cvtColor(np.dstack([brightness, chroma]), cv2.COLOR_YCrCb2RGB)


def _parsed(name: str) -> tuple[_Encoding, int]:
    """The encoding, and the bits of a value."""
    if name in _ENCODINGS:
        return _ENCODINGS[name], 8
    parts = re.fullmatch(r"(\D+)(8|10|12|14|16)", _SYNONYMS.get(name, name))
    if not parts or parts[1] not in _ENCODINGS:
        raise UnreadableImageError(f"its encoding {name[:40]!r} is not grey, colour, Bayer or YUV of 8 or 16 bits")
    return _ENCODINGS[parts[1]], int(parts[2])


def _step(message: Any, row_bytes: int, planes: float) -> int:
    """Bytes from row to row of the first plane, which may be padded.

    Some drivers leave `step` at zero, or count it in pixels. Others make step x height the size of all planes.
    """
    height = max(message.height, 1)
    steps = (message.step, message.step / planes)
    fitting = (
        int(step) for step in steps if step % 1 == 0 and row_bytes <= step <= len(message.data) / height / planes
    )
    return next(fitting, row_bytes)


def _converted(image: np.ndarray, encoding: _Encoding, name: str, colour: bool) -> np.ndarray:
    conversion = encoding.to_rgb if colour else encoding.to_grey
    try:
        return image[..., 0] if conversion is None else cv2.cvtColor(image, conversion)
    except cv2.error:
        raise UnreadableImageError(f"{image.shape[1]} x {image.shape[0]} is no size for {name!r}") from None
