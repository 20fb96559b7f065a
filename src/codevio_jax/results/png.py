"""Grey PNG files (ISO/IEC 15948), compressed by ISA-L: as small as OpenCV's, in under half its time."""

import struct

import numpy as np
from isal import isal_zlib

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY = 0
_FILTER_UP, _FILTER_PAETH = 2, 4  # The second saves an eighth of a photograph, and nothing of a depth map.
_LEVEL = 1  # 0 has a fixed Huffman code, which suits differences badly.


def grey_png(image: np.ndarray) -> bytes:
    """Of a (height, width) array of uint8 or uint16, without loss."""
    height, width = image.shape
    rows = np.ascontiguousarray(image, image.dtype.newbyteorder(">")).view(np.uint8)
    padded = np.pad(rows, ((1, 0), (1, 0)))
    kind, predicted = (_FILTER_PAETH, _paeth(padded)) if image.itemsize == 1 else (_FILTER_UP, padded[:-1, 1:])
    filtered = np.full((height, 1 + rows.shape[1]), kind, np.uint8)
    np.subtract(rows, predicted, out=filtered[:, 1:])
    header = struct.pack(">IIBB3x", width, height, 8 * image.itemsize, _GREY)
    pixels = isal_zlib.compress(filtered.data, _LEVEL)
    return b"".join([_SIGNATURE, _chunk(b"IHDR", header), _chunk(b"IDAT", pixels), _chunk(b"IEND", b"")])


def _paeth(padded: np.ndarray) -> np.ndarray:
    """Of each byte's three earlier neighbours, the one that is nearest to left + above - corner."""
    left, above, corner = padded[1:, :-1], padded[:-1, 1:], padded[:-1, :-1]
    down, across = np.subtract(left, corner, dtype=np.int16), np.subtract(above, corner, dtype=np.int16)
    to_left, to_above, to_corner = np.abs(across), np.abs(down), np.abs(down + across)
    other = corner + (above - corner) * (to_above <= to_corner)  # Products, since `np.where` is several times slower.
    return other + (left - other) * (to_left <= np.minimum(to_above, to_corner))


def _chunk(kind: bytes, content: bytes) -> bytes:
    body = kind + content
    return struct.pack(">I", len(content)) + body + struct.pack(">I", isal_zlib.crc32(body))
