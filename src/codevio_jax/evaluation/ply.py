"""Reads the points of a PLY file, ASCII or binary."""

import io
import warnings
from dataclasses import dataclass, field

import numpy as np

from codevio_jax.errors import InputError

_TYPE_NAMES = {
    "i1": ("char", "int8"),
    "u1": ("uchar", "uint8"),
    "i2": ("short", "int16"),
    "u2": ("ushort", "uint16"),
    "i4": ("int", "int32"),
    "u4": ("uint", "uint32"),
    "f4": ("float", "float32"),
    "f8": ("double", "float64"),
}
_TYPES = {name: code for code, names in _TYPE_NAMES.items() for name in names}
_BYTE_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}
_AXES = ("x", "y", "z")


@dataclass
class _Element:
    name: str
    count: int
    properties: list[tuple[str, str]] = field(default_factory=list)
    """Names and type names, of which one may be "list"."""

    def dtype(self, byte_order: str) -> np.dtype:
        if any(kind not in _TYPES for _, kind in self.properties):
            raise ValueError(f"its element {self.name!r} has a list, or a property of an unknown type")
        return np.dtype([(name, byte_order + _TYPES[kind]) for name, kind in self.properties])


def parse_points(content: bytes, source_name: str) -> np.ndarray:
    """The finite x, y, z of the vertices, as (N, 3) float32."""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        content = content.decode("utf-16", errors="replace").encode()
    try:
        points = _parse(content.removeprefix(b"\xef\xbb\xbf"))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source_name} cannot be read as a PLY point cloud: {error}. Export it again.") from error
    return points if np.isfinite(points).all() else points[np.isfinite(points).all(axis=1)]


def _parse(content: bytes) -> np.ndarray:
    header_end = content.find(b"end_header")
    if content[:3].lower() != b"ply" or header_end < 0:
        raise ValueError("it has no PLY header")
    byte_order, elements = _parse_header(content[:header_end].decode("latin-1"))
    names = [element.name for element in elements]
    if "vertex" not in names or not set(_AXES) <= dict(elements[names.index("vertex")].properties).keys():
        raise ValueError("it has no vertices with x, y and z")
    *earlier, vertices = elements[: names.index("vertex") + 1]
    if byte_order is None:
        return _ascii_points(content, header_end, earlier, vertices)
    start = content.index(b"\n", header_end) + 1
    start += sum(element.count * element.dtype(byte_order).itemsize for element in earlier)
    dtype = vertices.dtype(byte_order)
    _check_count(vertices, max(len(content) - start, 0) // dtype.itemsize)
    rows = np.frombuffer(content, dtype, vertices.count, start)
    return np.stack([rows[axis] for axis in _AXES], axis=1, dtype=np.float32, casting="unsafe")


def _parse_header(text: str) -> tuple[str | None, list[_Element]]:
    encoding = ""
    elements = list[_Element]()
    for line in text.splitlines():
        match line.split():
            case ["format", encoding, _]:
                pass
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count)))
            case ["property", kind, *_, name] if elements:
                elements[-1].properties.append((name, kind))
    if encoding not in _BYTE_ORDERS:
        raise ValueError(f"its format is {encoding!r}, not one of {', '.join(_BYTE_ORDERS)}")
    return _BYTE_ORDERS[encoding], elements


def _ascii_points(content: bytes, header_end: int, earlier: list[_Element], vertices: _Element) -> np.ndarray:
    _check_count(vertices, len(content))  # loadtxt sets memory aside for as many rows as it is told to expect
    stream = io.BytesIO(content)
    stream.seek(header_end)
    with warnings.catch_warnings(action="ignore"):  # of blank lines, and of a cloud without points
        points = np.loadtxt(
            io.TextIOWrapper(stream, encoding="latin-1"),
            np.float32,
            skiprows=1 + sum(element.count for element in earlier),
            usecols=[[name for name, _ in vertices.properties].index(axis) for axis in _AXES],
            max_rows=vertices.count,
            ndmin=2,
        )
    _check_count(vertices, len(points))
    return points


def _check_count(vertices: _Element, available: int) -> None:
    if available < vertices.count:
        raise ValueError(f"it ends before the {vertices.count} points that its header announces")
