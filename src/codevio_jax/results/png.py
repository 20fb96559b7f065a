"""Grey PNG files (ISO/IEC 15948), compressed by ISA-L: as small as OpenCV's, in under half its time."""

import struct

import numpy as np
from isal import isal_zlib

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY = 0
_FILTER_UP = 2  # Each byte less the one above it.
_LEVEL = 1  # 0 has a fixed Huffman code, which suits differences badly.


def grey_png(image: np.ndarray) -> bytes:
    """Of a (height, width) array of uint8 or uint16, without loss."""
    height, width = image.shape
    rows = np.ascontiguousarray(image, image.dtype.newbyteorder(">")).view(np.uint8)
    filtered = np.empty((height, 1 + rows.shape[1]), np.uint8)
    filtered[:, 0] = _FILTER_UP
    filtered[0, 1:] = rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    header = struct.pack(">IIBB3x", width, height, 8 * image.itemsize, _GREY)
    pixels = isal_zlib.compress(filtered.data, _LEVEL)
    return b"".join([_SIGNATURE, _chunk(b"IHDR", header), _chunk(b"IDAT", pixels), _chunk(b"IEND", b"")])


def _chunk(kind: bytes, content: bytes) -> bytes:
    body = kind + content
    return struct.pack(">I", len(content)) + body + struct.pack(">I", isal_zlib.crc32(body))
