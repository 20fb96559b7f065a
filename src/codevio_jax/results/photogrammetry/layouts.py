"""A sparse model as COLMAP's text files, and as nerfstudio's. In both, the top-left pixel's centre is (0.5, 0.5)."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from codevio_jax.results import formats
from codevio_jax.results.photogrammetry.model import SparseModel

_VERSION_NOTE = f"exported by codevio, format_version {formats.FORMAT_VERSION}"
_OURS_FROM_OPENGL = np.diag([1.0, -1.0, -1.0, 1.0])  # nerfstudio's camera has y up, and looks along -z
_CLOUD = "sparse_pc.ply"


def colmap_files(model: SparseModel) -> Iterator[tuple[str, bytes]]:
    camera = model.camera
    fx, fy, cx, cy = camera.intrinsics[:4]
    cameras = [f"1 PINHOLE {camera.width} {camera.height} {fx} {fy} {cx + 0.5} {cy + 0.5}"]
    yield "sparse/0/cameras.txt", _text("CAMERA_ID MODEL WIDTH HEIGHT fx fy cx cy", cameras)
    columns = "IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME, and then a line of (X Y POINT3D_ID)"
    yield "sparse/0/images.txt", _text(columns, _image_lines(model))
    yield "sparse/0/points3D.txt", _text("POINT3D_ID X Y Z R G B ERROR (IMAGE_ID POINT2D_IDX)", _point_lines(model))


def nerfstudio_files(model: SparseModel) -> Iterator[tuple[str, bytes]]:
    camera = model.camera
    fx, fy, cx, cy = camera.intrinsics[:4]
    frames = [
        {"file_path": f"images/{name}", "transform_matrix": world_from_camera @ _OURS_FROM_OPENGL}
        for name, world_from_camera in zip(model.image_names, model.world_from_cameras, strict=True)
    ]
    transforms = {
        "format_version": formats.FORMAT_VERSION,
        "camera_model": "OPENCV",
        **{"fl_x": fx, "fl_y": fy, "cx": cx + 0.5, "cy": cy + 0.5, "w": camera.width, "h": camera.height},
        **dict.fromkeys(("k1", "k2", "p1", "p2"), 0.0),
        **({"ply_file_path": _CLOUD} if len(model.positions) else {}),
        "frames": frames,
    }
    if len(model.positions):
        yield _CLOUD, _cloud(model)
    yield "transforms.json", formats.json_file(transforms)


def _image_lines(model: SparseModel) -> Iterator[str]:
    seen = model.seen
    bounds = np.searchsorted(seen.photos, np.arange(len(model.image_names) + 1))
    for photo, camera_from_world in enumerate(np.linalg.inv(model.world_from_cameras)):
        quaternion_wxyz = Rotation.from_matrix(camera_from_world[:3, :3]).as_quat(scalar_first=True)
        pose = " ".join(f"{value:.12f}" for value in (*quaternion_wxyz, *camera_from_world[:3, 3]))
        yield f"{photo + 1} {pose} 1 {model.image_names[photo]}"
        own = slice(bounds[photo], bounds[photo + 1])
        rows = zip((seen.pixels[own] + 0.5).tolist(), seen.points[own].tolist(), strict=True)
        yield " ".join(f"{x:.3f} {y:.3f} {point + 1}" for (x, y), point in rows)


def _point_lines(model: SparseModel) -> Iterator[str]:
    seen = model.seen
    places_in_photo = np.arange(len(seen.photos)) - np.searchsorted(seen.photos, seen.photos)
    tracks: list[list[str]] = [[] for _ in model.positions]
    for point, photo, place in np.column_stack([seen.points, seen.photos, places_in_photo]).tolist():
        tracks[point].append(f"{photo + 1} {place}")
    for point, ((x, y, z), (red, green, blue)) in enumerate(zip(model.positions, model.colours, strict=True)):
        described = f"{x:.6f} {y:.6f} {z:.6f} {red} {green} {blue} {model.errors_px[point]:.3f}"
        yield f"{point + 1} {described} {' '.join(tracks[point])}"


def _text(columns: str, lines: Iterable[str]) -> bytes:
    return "".join(f"{line}\n" for line in (f"# {_VERSION_NOTE}", f"# {columns}", *lines)).encode()


def _cloud(model: SparseModel) -> bytes:
    vertices = np.empty(len(model.positions), [("position", "<f4", 3), ("colour", "u1", 3)])
    vertices["position"] = model.positions
    vertices["colour"] = model.colours
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {_VERSION_NOTE}",
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
        "end_header\n",
    ]
    return "\n".join(header).encode() + vertices.tobytes()
