"""Reads the points or the triangles of a PLY file, ASCII or binary."""

import io
import warnings
from collections.abc import Callable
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
_CORNER_LISTS = ("vertex_indices", "vertex_index")
# A face's list is read as these four properties. With a space, they are no names that a file can give.
_COUNT = "corner count"
_CORNERS = ("corner 1", "corner 2", "corner 3")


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


@dataclass(frozen=True)
class _File:
    content: bytes
    header_end: int
    byte_order: str | None
    """None for ASCII."""
    elements: list[_Element]

    def columns(self, element_name: str, names: tuple[str, ...], dtype: type, absent: str) -> np.ndarray:
        """Some properties of an element, as (rows, names). `absent` says what the file lacks without them."""
        listed = [element.name for element in self.elements]
        properties = self.elements[listed.index(element_name)].properties if element_name in listed else []
        if not set(names) <= dict(properties).keys():
            raise ValueError(f"it has no {absent}")
        *earlier, element = self.elements[: listed.index(element_name) + 1]
        if self.byte_order is None:
            return self._ascii_columns(earlier, element, names, dtype)
        start = self.content.index(b"\n", self.header_end) + 1
        start += sum(other.count * other.dtype(self.byte_order).itemsize for other in earlier)
        row = element.dtype(self.byte_order)
        _check_count(element, max(len(self.content) - start, 0) // row.itemsize)
        rows = np.frombuffer(self.content, row, element.count, start)
        return np.stack([rows[name] for name in names], axis=1, dtype=dtype, casting="unsafe")

    def _ascii_columns(
        self, earlier: list[_Element], element: _Element, names: tuple[str, ...], dtype: type
    ) -> np.ndarray:
        _check_count(element, len(self.content))  # loadtxt sets memory aside for as many rows as it is told to expect
        stream = io.BytesIO(self.content)
        stream.seek(self.header_end)
        with warnings.catch_warnings(action="ignore"):  # of blank lines, and of an element without rows
            rows: np.ndarray = np.loadtxt(
                io.TextIOWrapper(stream, encoding="latin-1"),
                dtype,
                skiprows=1 + sum(other.count for other in earlier),
                usecols=[[name for name, _ in element.properties].index(name) for name in names],
                max_rows=element.count,
                ndmin=2,
            )
        _check_count(element, len(rows))
        return rows


def parse_points(content: bytes, source_name: str) -> np.ndarray:
    """The finite x, y, z of the vertices, as (N, 3) float32."""
    points = _parse(content, _vertices, f"{source_name} cannot be read as a PLY point cloud")
    return points if np.isfinite(points).all() else points[np.isfinite(points).all(axis=1)]


def parse_triangles(content: bytes, source_name: str) -> np.ndarray:
    """The corners of the finite triangles, as (M, 3, 3) float32 with x, y, z last."""
    corners = _parse(content, _triangles, f"{source_name} cannot be read as a PLY mesh")
    return corners[np.isfinite(corners).all(axis=(1, 2))]


def _parse(content: bytes, read: Callable[[_File], np.ndarray], failure: str) -> np.ndarray:
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(b"\xef\xbb\xbf")
    header_end = content.find(b"end_header")
    try:
        if content[:3].lower() != b"ply" or header_end < 0:
            raise ValueError("it has no PLY header")
        return read(_File(content, header_end, *_parse_header(content[:header_end].decode("latin-1"))))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{failure}: {error}. Export it again.") from error


def _vertices(file: _File) -> np.ndarray:
    return file.columns("vertex", _AXES, np.float32, absent="vertices with x, y and z")


def _triangles(file: _File) -> np.ndarray:
    vertices = _vertices(file)
    counts, indices = np.split(file.columns("face", (_COUNT, *_CORNERS), np.int64, absent="faces"), [1], axis=1)
    if (counts != 3).any():
        raise ValueError("not all its faces are triangles")
    if ((indices < 0) | (indices >= len(vertices))).any():
        raise ValueError("a face names a vertex that is not there")
    return vertices[indices]


def _parse_header(text: str) -> tuple[str | None, list[_Element]]:
    encoding = ""
    elements = list[_Element]()
    for line in text.splitlines():
        match line.split():
            case ["format", encoding, _]:
                pass
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count)))
            case ["property", "list", count_kind, kind, name] if elements and name in _CORNER_LISTS:
                elements[-1].properties += [(_COUNT, count_kind), *((corner, kind) for corner in _CORNERS)]
            case ["property", kind, *_, name] if elements:
                elements[-1].properties.append((name, kind))
    if encoding not in _BYTE_ORDERS:
        raise ValueError(f"its format is {encoding!r}, not one of {', '.join(_BYTE_ORDERS)}")
    return _BYTE_ORDERS[encoding], elements


def _check_count(element: _Element, available: int) -> None:
    if available < element.count:
        rows = "faces" if element.name == "face" else "points"
        raise ValueError(f"it ends before the {element.count} {rows} that its header announces")
