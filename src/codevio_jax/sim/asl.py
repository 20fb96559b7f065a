"""Writes a flight as an ASL recording."""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import Calibration, Camera, ImuNoise
from codevio_jax.errors import InputError
from codevio_jax.folder_lock import lock_folder
from codevio_jax.sim.delivery import Delivery
from codevio_jax.sim.faults import Fault, spoil
from codevio_jax.sim.flight import Flight, simulate_flight
from codevio_jax.sim.patterns import Pattern
from codevio_jax.sim.scan import Scan
from codevio_jax.sim.sensors import PRESETS, Sensors

_FORMAT_VERSION = 1
_MANIFEST = "simulation.json"
_LISTED_IF_SET = (
    "readout_s",
    "stated_noise",
    "states_distortion",
    "accel_axes_sigma",
    "gyro_axes_sigma",
    "accel_rate_hz",
    "imu_batch_s",
    "imu_latency_s",
    "stabilisation",
    "stereo",
    "second_camera",
)
_CAMERA, _SECOND = "cam0", "cam1"
_DEPTH = "depth0"
_IMU = "imu0"
_TRUTH = "state_groundtruth_estimate0"
_CLOUD = "pointcloud0/data.ply"
_IMU_COLUMNS = [f"w_RS_S_{axis} [rad s^-1]" for axis in "xyz"] + [f"a_RS_S_{axis} [m s^-2]" for axis in "xyz"]
_TRUTH_COLUMNS = [
    *(f"p_RS_R_{axis} [m]" for axis in "xyz"),
    *(f"q_RS_{axis} []" for axis in "wxyz"),
    *(f"v_RS_R_{axis} [m s^-1]" for axis in "xyz"),
    *(f"b_w_RS_S_{axis} [rad s^-1]" for axis in "xyz"),
    *(f"b_a_RS_S_{axis} [m s^-2]" for axis in "xyz"),
]


def write_recording(
    out: str | Path,
    *,
    motion: str | Path | None = None,
    seconds: float | None = None,
    seed: int = 0,
    sensors: Sensors = PRESETS["clean"],
    pattern: Pattern = "tour",
    faults: Sequence[Fault] = (),
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Flight:
    """Write the flight of `simulate_flight` to the folder `out`, with true poses, exact depth and a point cloud.

    `faults` spoil the sensors' files, but neither the truth nor the flight that is returned.
    `overwrite` replaces an earlier simulation there, and nothing else. `progress` is called with (done, total) images.
    """
    flight = simulate_flight(motion=motion, seconds=seconds, seed=seed, sensors=sensors, pattern=pattern)
    delivery = spoil(flight, faults)
    out = Path(out)
    with lock_folder(out):
        is_stereo = flight.calibration.second_camera is not None
        _make_room(out, _files(out, delivery.image_times_ns.tolist(), is_stereo), overwrite)
        _write_manifest(out / _MANIFEST, delivery, motion, pattern, faults)
        _write_scene(out, delivery, progress)
        # The tables come last, so that an interrupted simulation does not pass for a recording.
        _write_sensor_files(out / "mav0", delivery.stated_calibration, sensors)
        _write_tables(out / "mav0", delivery)
    return flight


def _write_scene(out: Path, delivery: Delivery, progress: Callable[[int, int], None] | None) -> None:
    """The images, their depth and the point cloud."""
    flight = delivery.flight
    root = out / "mav0"
    stamps_ns = delivery.image_times_ns.tolist()
    is_stereo = flight.calibration.second_camera is not None
    for folder in {path.parent for path in _files(out, stamps_ns, is_stereo)}:
        folder.mkdir(parents=True, exist_ok=True)
    scan = Scan(flight)
    for index, (stamp_ns, picture) in enumerate(zip(stamps_ns, delivery.pictures.tolist(), strict=True)):
        image, depth = flight.render(picture)
        scan.add(picture, depth)
        image = delivery.retouched(picture, image)
        depth = delivery.retouched(picture, depth)
        _write_png(root / _CAMERA / "data" / f"{stamp_ns}.png", image, compress=False)
        _write_png(root / _DEPTH / "data" / f"{stamp_ns}.png", _millimetres(depth), compress=True)
        if is_stereo:
            second = delivery.retouched(picture, flight.render_second(picture))
            _write_png(root / _SECOND / "data" / f"{stamp_ns}.png", second, compress=False)
        if progress:
            progress(index + 1, len(stamps_ns))
    (root / _CLOUD).write_bytes(scan.ply())


def _files(out: Path, stamps_ns: Iterable[int], is_stereo: bool) -> list[Path]:
    """Everything that a simulation with these images writes, the tables first and the manifest last."""
    root = out / "mav0"
    imaging = (_CAMERA, _DEPTH, _SECOND) if is_stereo else (_CAMERA, _DEPTH)
    tables = [root / sensor / name for sensor in (*imaging, _IMU, _TRUTH) for name in ("data.csv", "sensor.yaml")]
    images = [root / sensor / "data" / f"{int(stamp)}.png" for stamp in stamps_ns for sensor in imaging]
    return [*tables, *images, root / _CLOUD, out / _MANIFEST]


def _make_room(out: Path, files: list[Path], overwrite: bool) -> None:
    """Remove an earlier simulation, or refuse before anything is touched."""
    earlier = _earlier_files(out)
    if earlier and not overwrite:
        raise InputError(
            f"{out} holds an earlier simulation. Pass --overwrite to replace it, or choose another folder."
        )
    needed = set(files) - set(earlier) if earlier else {out / "mav0", out / _MANIFEST}
    for path in sorted(needed):
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} is in the way, and codevio did not write it. Choose another folder.")
    for path in earlier:
        path.unlink(missing_ok=True)
    with suppress(OSError):  # Left empty, it would pass for a second camera.
        (out / "mav0" / _SECOND / "data").rmdir()
        (out / "mav0" / _SECOND).rmdir()


def _earlier_files(out: Path) -> list[Path]:
    try:
        manifest = json.loads((out / _MANIFEST).read_text(encoding="utf-8-sig"))
        version = int(manifest["format_version"])
        files = _files(out, manifest["image_stamps_ns"], "second_camera" in manifest.get("true_calibration", ()))
    except (OSError, ValueError, KeyError, TypeError, OverflowError):
        return []
    if version > _FORMAT_VERSION:
        raise InputError(f"{out / _MANIFEST} was written by a newer codevio. Upgrade, or choose another folder.")
    return files


def _write_manifest(
    path: Path, delivery: Delivery, motion: str | Path | None, pattern: Pattern, faults: Sequence[Fault]
) -> None:
    flight = delivery.flight
    manifest: dict[str, Any] = {
        "format_version": _FORMAT_VERSION,
        "seed": flight.seed,
        "motion": Path(motion).resolve().name if motion else None,
        "sensors": asdict(flight.sensors),
        "true_calibration": asdict(flight.calibration),
        "image_stamps_ns": delivery.image_times_ns,
    }
    # What was not asked for is not listed, so that a seed gives the same file in every version.
    for name in _LISTED_IF_SET:
        if getattr(flight.sensors, name) == getattr(Sensors(), name):
            del manifest["sensors"][name]
    if flight.calibration.second_camera is None:
        del manifest["true_calibration"]["second_camera"]
    if pattern != "tour":
        manifest["pattern"] = pattern
    if faults:
        manifest["faults"] = [asdict(fault) for fault in faults]
    path.write_text(json.dumps(manifest, indent=1, default=lambda array: array.tolist()), encoding="utf-8")


def _millimetres(depth: np.ndarray) -> np.ndarray:
    """uint16, with 0 for what is too far to hold."""
    return cv2.multiply(cv2.threshold(depth, 65.535, 0, cv2.THRESH_TOZERO_INV)[1], 1000.0, dtype=cv2.CV_16U)


def _write_png(path: Path, image: np.ndarray, *, compress: bool) -> None:
    """Compressing takes a quarter of a frame's time. It shrinks depth to a seventh, but a noisy image only to half."""
    level, row_filter = (1, cv2.IMWRITE_PNG_FILTER_SUB) if compress else (0, cv2.IMWRITE_PNG_FILTER_NONE)
    options = [cv2.IMWRITE_PNG_COMPRESSION, level, cv2.IMWRITE_PNG_FILTER, row_filter]
    path.write_bytes(cv2.imencode(".png", image, options)[1].tobytes())


def _write_sensor_files(root: Path, stated: Calibration, sensors: Sensors) -> None:
    camera = {"rate_hz": sensors.image_rate_hz, **_lens_fields(stated.camera)}
    depth = {"format_version": _FORMAT_VERSION, "comment": "z-depth of each cam0 pixel in 16-bit millimetres", **camera}
    _write_yaml(root / _CAMERA, "camera", stated.imu_from_camera, camera)
    if second := stated.second_camera:
        _write_yaml(root / _SECOND, "camera", second.imu_from_camera, camera | _lens_fields(second.camera))
    _write_yaml(root / _DEPTH, "depth", stated.imu_from_camera, depth)
    _write_yaml(root / _IMU, "imu", np.eye(4), {"rate_hz": sensors.imu_rate_hz, **_noise_fields(stated.imu_noise)})
    _write_yaml(root / _TRUTH, "visual-inertial", np.eye(4), {"comment": "exact simulated state"})


def _lens_fields(camera: Camera) -> dict[str, Any]:
    """As ASL has them; for a lens that ASL does not know, as Kalibr has them."""
    pinhole = list(camera.intrinsics[:4])
    rest = list(camera.intrinsics[4:])
    model, leading, distortion_model, distortion = {
        "radtan": ("pinhole", [], "radial-tangential", rest if rest[-1] else rest[:4]),
        "equidistant": ("pinhole", [], "equidistant", rest),
        "omni": ("omni", rest[4:], "radial-tangential", rest[:4]),
        "double_sphere": ("ds", rest, "none", []),
        "extended_unified": ("eucm", rest, "none", []),
    }[camera.model]
    return {
        "resolution": [camera.width, camera.height],
        "camera_model": model,
        "intrinsics": [*leading, *pinhole],
        "distortion_model": distortion_model,
        "distortion_coefficients": distortion,
    }


def _noise_fields(noise: ImuNoise) -> dict[str, float]:
    return {
        "gyroscope_noise_density": float(noise.gyro_noise),
        "gyroscope_random_walk": float(noise.gyro_random_walk),
        "accelerometer_noise_density": float(noise.accel_noise),
        "accelerometer_random_walk": float(noise.accel_random_walk),
    }


def _write_yaml(folder: Path, sensor_type: str, imu_from_sensor: np.ndarray, fields: dict[str, Any]) -> None:
    transform = {"cols": 4, "rows": 4, "data": imu_from_sensor.ravel().tolist()}
    document = {"sensor_type": sensor_type, "T_BS": transform, **fields}
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None)
    (folder / "sensor.yaml").write_text(text, encoding="utf-8")


def _write_tables(root: Path, delivery: Delivery) -> None:
    flight = delivery.flight
    imu = delivery.imu
    names = [[f"{stamp_ns}.png"] for stamp_ns in delivery.image_times_ns]
    pictures, first_showings = np.unique(delivery.pictures, return_index=True)
    pose, velocity, gyro_bias, accel_bias = flight.state_at(flight.imu.times_ns)
    quaternion_wxyz = np.roll(Rotation.from_matrix(pose[:, :3, :3]).as_quat(), 1, axis=1)
    truth = np.hstack([pose[:, :3, 3], quaternion_wxyz, velocity, gyro_bias, accel_bias])
    _write_table(root / _TRUTH, _TRUTH_COLUMNS, flight.imu.times_ns, _decimals(truth))
    _write_table(root / _DEPTH, ["filename"], flight.capture_times_ns[pictures], [names[i] for i in first_showings])
    _write_table(root / _CAMERA, ["filename"], delivery.image_times_ns, names)
    if flight.calibration.second_camera:
        _write_table(root / _SECOND, ["filename"], delivery.image_times_ns, names)
    _write_table(root / _IMU, _IMU_COLUMNS, imu.times_ns, _decimals(np.hstack([imu.gyro, imu.accel])))


def _decimals(values: np.ndarray) -> Iterable[list[str]]:
    return ([f"{value:.9f}" for value in row.tolist()] for row in values)


def _write_table(folder: Path, columns: list[str], times_ns: np.ndarray, rows: Iterable[list[str]]) -> None:
    with (folder / "data.csv").open("w", encoding="utf-8", newline="\n") as file:
        file.write(",".join(["#timestamp [ns]", *columns]) + "\n")
        file.writelines(f"{time_ns},{','.join(row)}\n" for time_ns, row in zip(times_ns, rows, strict=True))
