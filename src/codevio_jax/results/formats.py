"""The bytes of each kind of file in a run's folder. docs/files.md describes them."""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import cv2
import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.estimates import DepthMap, Estimate
from codevio_jax.mapping import Mesh
from codevio_jax.results.png import grey_png

FORMAT_VERSION = 1

_STATE_VECTORS = ("velocity", "gyro_bias", "accel_bias", "sigma_rotation", "sigma_position", "sigma_velocity")
STATES_HEADER = ",".join(["time_ns", "status", *(f"{name}_{axis}" for name in _STATE_VECTORS for axis in "xyz")])

_PLY_TYPES = {"float": "<f4", "uchar": "u1"}
_PLY_PROPERTIES = {
    **dict.fromkeys(("x", "y", "z", "nx", "ny", "nz"), "float"),
    **dict.fromkeys(("red", "green", "blue"), "uchar"),
    "sigma": "float",
}
_PLY_FACE = np.dtype([("count", "u1"), ("vertex_indices", "<i4", 3)])
_JPEG_QUALITY = (cv2.IMWRITE_JPEG_QUALITY, 95)
_MOST_MM = 65535
_FLOAT32_EXPONENT = np.uint32(0x7F80_0000)
# The last bits of a map are noise, and would take over half of its file. Depth is rounded to steps of at most a share
# of its sigma, which adds under 0.3 % to its error, and of itself. Sigma is rounded to a share of itself.
_STEP_IN_SIGMAS, _MOST_STEP = 1 / 4, 1 / 50
_SIGMA_STEP = 1 / 8


def seconds_text(time_ns: int) -> str:
    """All nine decimals, which a float could not hold."""
    seconds, nanoseconds = divmod(abs(int(time_ns)), 10**9)
    return f"{'-' if time_ns < 0 else ''}{seconds}.{nanoseconds:09d}"


def tum_line(time_ns: int, pose: np.ndarray) -> str:
    """`t x y z qx qy qz qw` of a 4 x 4 pose."""
    x, y, z = pose[:3, 3].tolist()
    qx, qy, qz, qw = quaternion_xyzw(pose[:3, :3].tolist())
    return f"{seconds_text(time_ns)} {x:.6f} {y:.6f} {z:.6f} {qx:.9f} {qy:.9f} {qz:.9f} {qw:.9f}"


def tum_file(times_ns: list[int], poses: np.ndarray) -> bytes:
    return "".join(f"{tum_line(time_ns, pose)}\n" for time_ns, pose in zip(times_ns, poses, strict=True)).encode()


def state_line(estimate: Estimate) -> str:
    """One row under `STATES_HEADER`."""
    variances = np.concatenate([estimate.covariance.diagonal(), estimate.velocity_covariance.diagonal()])
    values = np.concatenate([estimate.velocity, estimate.gyro_bias, estimate.accel_bias, np.sqrt(np.abs(variances))])
    return ",".join([str(estimate.time_ns), estimate.status.value, *(f"{value:.6g}" for value in values.tolist())])


def quaternion_xyzw(r: list[list[float]]) -> list[float]:
    """The row of 4 q q^T with the largest diagonal entry, normalised. Plain floats: this runs at every image."""
    xx, yy, zz = r[0][0], r[1][1], r[2][2]
    xy, xz, yz = r[0][1] + r[1][0], r[0][2] + r[2][0], r[1][2] + r[2][1]
    wx, wy, wz = r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]
    outer = (
        (1 + xx - yy - zz, xy, xz, wx),
        (xy, 1 - xx + yy - zz, yz, wy),
        (xz, yz, 1 - xx - yy + zz, wz),
        (wx, wy, wz, 1 + xx + yy + zz),
    )
    row = outer[max(range(4), key=lambda i: outer[i][i])]
    norm = math.copysign(math.hypot(*row), row[3])
    return [value / norm for value in row]


def keyframe_files(depth_map: DepthMap, keep_zero_code: bool) -> Iterator[tuple[str, bytes]]:
    """The name and content of each file of one keyframe."""
    maps = {"depth": depth_map.depth}
    if keep_zero_code:
        maps |= {"depth_zero_code": depth_map.depth_zero_code, "depth_updated_code": depth_map.depth_updated_code}
    seen = depth_map.depth > 0
    sigma_mm = _millimetres(depth_map.sigma)
    pictures = {"sigma": _rounded(sigma_mm, sigma_mm * _SIGMA_STEP) * seen}
    for subfolder, metres in maps.items():
        depth_mm = _millimetres(metres)
        pictures[subfolder] = _rounded(depth_mm, np.minimum(sigma_mm * _STEP_IN_SIGMAS, depth_mm * _MOST_STEP)) * seen
    for subfolder, picture in (pictures | {"images": depth_map.image}).items():
        yield f"{subfolder}/{depth_map.time_ns}.png", grey_png(picture)
    if depth_map.colour is not None:
        bgr = cv2.cvtColor(depth_map.colour, cv2.COLOR_RGB2BGR)
        yield f"colour/{depth_map.time_ns}.jpg", cv2.imencode(".jpg", bgr, _JPEG_QUALITY)[1].tobytes()
    yield f"points/{depth_map.time_ns}.csv", _points_csv(depth_map)


def _millimetres(metres: np.ndarray) -> np.ndarray:
    """Saturating at 1 and 65,535, since 0 is for where the camera does not see."""
    return cv2.patchNaNs(np.multiply(metres, 1000, dtype=np.float32), _MOST_MM).clip(1, _MOST_MM)


def _rounded(millimetres: np.ndarray, most_step_mm: np.ndarray) -> np.ndarray:
    """To 16 bits, as multiples of the largest power of two that is allowed. The bits below it compress to nothing."""
    step_mm = (np.maximum(most_step_mm, 1).view(np.uint32) & _FLOAT32_EXPONENT).view(np.float32)
    return np.minimum(np.rint(millimetres / step_mm) * step_mm, _MOST_MM).astype(np.uint16)


def png(image: np.ndarray) -> bytes:
    return cv2.imencode(".png", image)[1].tobytes()


def _points_csv(depth_map: DepthMap) -> bytes:
    roles = {"input": depth_map.input_points, "tracked": depth_map.tracked_points}
    rows = [f"{x:.2f},{y:.2f},{z:.4f},{role}\n" for role, points in roles.items() for x, y, z in points.tolist()]
    return "".join(["x,y,depth,role\n", *rows]).encode()


def cloud_file(mesh: Mesh) -> bytes:
    """A PLY file of the vertices alone."""
    header, vertices = _ply_vertices("map", mesh)
    return "\n".join([*header, "end_header\n"]).encode() + vertices


def mesh_file(mesh: Mesh) -> bytes:
    header, vertices = _ply_vertices("mesh", mesh)
    faces = np.empty(len(mesh.triangles), _PLY_FACE)
    faces["count"] = 3
    faces["vertex_indices"] = mesh.triangles
    header += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    return "\n".join([*header, "end_header\n"]).encode() + vertices + faces.tobytes()


def _ply_vertices(title: str, mesh: Mesh) -> tuple[list[str], bytes]:
    """The header's lines up to the end of the vertices' element, and that element's bytes."""
    vertices = np.empty(len(mesh.positions), [(name, _PLY_TYPES[kind]) for name, kind in _PLY_PROPERTIES.items()])
    columns = (*mesh.positions.T, *mesh.normals.T, *mesh.colours.T, mesh.sigma_m)
    for name, column in zip(_PLY_PROPERTIES, columns, strict=True):
        vertices[name] = column
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment codevio {title}, format_version {FORMAT_VERSION}",
        f"element vertex {len(vertices)}",
        *(f"property {kind} {name}" for name, kind in _PLY_PROPERTIES.items()),
    ]
    return header, vertices.tobytes()


def pinhole_fields(camera: Camera) -> dict[str, float]:
    fx, fy, cx, cy = camera.intrinsics[:4]
    return {"width": camera.width, "height": camera.height, "fx": fx, "fy": fy, "cx": cx, "cy": cy}


def json_file(content: Mapping[str, Any]) -> bytes:
    return json.dumps(_plain(content), indent=2, allow_nan=False).encode() + b"\n"


def _plain(value: Any) -> Any:
    """The value in JSON's own types. What is not finite becomes null, since strict parsers reject NaN."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value
