"""An image's size from its file's header. A small file can hold a huge image, which must not be decoded."""

import re
import struct

JPEG_START = b"\xff\xd8"
_JPEG_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_TIFF_WIDTH, _TIFF_HEIGHT = 256, 257
_TIFF_INTEGERS = {1: "B", 3: "H", 4: "I", 6: "b", 8: "h", 9: "i", 16: "Q", 17: "q"}
_MAX_TIFF_ENTRIES = 4096
_PNM_GAP = rb"(?:\s|#[^\r\n]*+)++"
_PNM_SIZE = re.compile(rb"P[1-6]" + _PNM_GAP + rb"(\d{1,10})" + _PNM_GAP + rb"(\d{1,10})")


def stated_size(data: bytes) -> tuple[int, int]:
    """Width and height. Zeros if the format is unknown or the header damaged."""
    try:
        if data.startswith(JPEG_START):
            return _jpeg_size(data)
        if data.startswith(b"\x89PNG\r\n\x1a\n"):
            return struct.unpack_from(">II", data, 16)
        if data.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
            return _tiff_size(data)
        if data.startswith(b"RIFF") and data[8:12] == b"WEBP":
            return _webp_size(data)
        if data.startswith(b"BM"):
            return _bmp_size(data)
    except (struct.error, OverflowError):
        return 0, 0
    return (int(size[1]), int(size[2])) if (size := _PNM_SIZE.match(data)) else (0, 0)


def _jpeg_size(data: bytes) -> tuple[int, int]:
    position = 2
    while data[position : position + 1] == b"\xff":
        marker, length, _, height, width = struct.unpack_from(">BHBHH", data, position + 1)
        if marker in _JPEG_FRAME_MARKERS:
            return width, height
        position += 1 if marker == 0xFF else 2 + length
    return 0, 0


def _tiff_size(data: bytes) -> tuple[int, int]:
    """From the first directory. An entry is a tag, a type, a count and a value; BigTIFF's last two have 64 bits."""
    order = "<" if data.startswith(b"II") else ">"
    is_big = b"+" in data[2:4]
    word = struct.Struct(order + ("Q" if is_big else "I"))
    entry_count = struct.Struct(order + ("Q" if is_big else "H"))
    (directory,) = word.unpack_from(data, word.size)
    (count,) = entry_count.unpack_from(data, directory)
    sides: dict[int, int] = {}
    for entry in range(min(count, _MAX_TIFF_ENTRIES)):
        position = directory + entry_count.size + entry * (4 + 2 * word.size)
        tag, kind = struct.unpack_from(order + "HH", data, position)
        if tag in (_TIFF_WIDTH, _TIFF_HEIGHT) and kind in _TIFF_INTEGERS:
            sides.setdefault(tag, struct.unpack_from(order + _TIFF_INTEGERS[kind], data, position + 4 + word.size)[0])
    return sides.get(_TIFF_WIDTH, 0), sides.get(_TIFF_HEIGHT, 0)


def _webp_size(data: bytes) -> tuple[int, int]:
    """Extended, lossless or lossy."""
    if data[12:16] == b"VP8X":
        return int.from_bytes(data[24:27], "little") + 1, int.from_bytes(data[27:30], "little") + 1
    if data[12:16] == b"VP8L":
        (bits,) = struct.unpack_from("<I", data, 21)
        return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    width, height = struct.unpack_from("<HH", data, 26)
    return width & 0x3FFF, height & 0x3FFF


def _bmp_size(data: bytes) -> tuple[int, int]:
    """The oldest header has 12 bytes. In the others a negative height puts the top row first."""
    (header_bytes,) = struct.unpack_from("<I", data, 14)
    width, height = struct.unpack_from("<HH" if header_bytes == 12 else "<ii", data, 18)
    return width, abs(height)
