"""Recordings whose true calibration is known, as their owners might have them: without one, or with a wrong one."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from codevio_jax import Calibration, Camera, ImuNoise, open_recording
from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.recordings import ImageSample, ImuSample, read_asl_calibration
from codevio_jax.recordings.calibration_files.kalibr_writing import camchain_text
from codevio_jax.sim import PRESETS, Fault, Sensors, write_recording
from codevio_jax.sim.sensors import LEVEL_FROM_CAMERA

ODD_MOUNT = Rotation.from_rotvec([1.9, -0.8, 0.6]).as_matrix()
PHONE = Sensors(
    camera=Camera("radtan", 640, 480, (505.0, 505.0, 324.0, 236.0, 0.07, -0.15, 0.0, 0.0, 0.0)),
    imu_from_camera=pose_matrix(np.array([[0, -1, 0], [-1, 0, 0], [0, 0, -1.0]]), np.array([0.02, 0.05, -0.005])),
    imu_noise=ImuNoise(gyro_noise=4e-4, gyro_random_walk=5e-5, accel_noise=5e-3, accel_random_walk=3e-3),
    image_rate_hz=30.0,
    imu_rate_hz=100.0,
    time_offset_s=-0.07,
    stamp_jitter_s=0.003,
    accel_scale=1.01,
    accel_bias_sigma=0.1,
    image_noise=4.0,
    exposure_s=0.015,
    readout_s=0.033,
)
PHONE_FAULTS = ("blank,size=1.5,start_s=14", "imu-jitter,size=0.002", "frames-dropped,size=0.03")


class Rig(NamedTuple):
    source: Path
    """With the ground truth."""
    recording: Path
    truth: Calibration
    """Of `recording`."""
    calib: tuple[Path, ...] = ()
    imu: tuple[Path, ...] = ()


def bare(
    source: Path,
    folder: Path,
    turn: np.ndarray | None = None,
    truth: Calibration | None = None,
    change: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Rig:
    """Its images and IMU without a calibration. `turn` takes the IMU's axes to new ones, and `change` each image."""
    turn = np.eye(3) if turn is None else turn
    root = folder / "bare" / "mav0"
    if not (root / "imu0/data.csv").exists():
        for part in ("cam0/data", "imu0"):
            (root / part).mkdir(parents=True, exist_ok=True)
        rows = ["time,gx,gy,gz,ax,ay,az"]
        for sample in open_recording(source).samples():
            if isinstance(sample, ImuSample):
                rows.append(",".join(map(str, [sample.time_ns, *turn @ sample.gyro, *turn @ sample.accel])))
            else:
                image = change(sample.load()) if change else sample.load()
                cv2.imwrite(str(root / f"cam0/data/{sample.time_ns}.png"), image)
        (root / "imu0/data.csv").write_text("\n".join([*rows, ""]))
    truth = truth or read_asl_calibration(source)
    imu_from_camera = pose_matrix(turn, np.zeros(3)) @ truth.imu_from_camera
    return Rig(source, root.parent, replace(truth, imu_from_camera=imu_from_camera))


def saved(calibration: Calibration, path: Path) -> Path:
    path.write_text(camchain_text(calibration))
    return path


def with_short_focal(source: Path, folder: Path) -> Rig:
    """Given a focal length that is a quarter too short."""
    rig = bare(source, folder)
    fx, fy, *others = rig.truth.camera.intrinsics
    camera = replace(rig.truth.camera, intrinsics=(0.75 * fx, 0.75 * fy, *others))
    return rig._replace(calib=(saved(replace(rig.truth, camera=camera), folder / "given.yaml"),))


def undistorted(source: Path, folder: Path) -> Rig:
    """The images are rid of their distortion, and the lens that has it is given."""
    raw = read_asl_calibration(source)
    pinhole = Camera.pinhole(raw.camera.width, raw.camera.height, *raw.camera.intrinsics[:4])
    pixels = np.stack(np.meshgrid(np.arange(pinhole.width), np.arange(pinhole.height)), axis=-1)
    places = raw.camera.project(pinhole.unproject(pixels)).astype(np.float32)
    change = partial(cv2.remap, map1=places, map2=None, interpolation=cv2.INTER_LINEAR)
    rig = bare(source, folder, truth=replace(raw, camera=pinhole), change=change)
    return rig._replace(calib=(saved(raw, folder / "given.yaml"),))


def turned(calibration: Calibration) -> Calibration:
    """For images after `np.rot90`, which takes their top to the left, and their left to the bottom."""
    camera = calibration.camera
    fx, fy, cx, cy, *coefficients = camera.intrinsics
    if camera.model == "radtan":
        coefficients[2:4] = -coefficients[3], coefficients[2]
    camera_from_turned = pose_matrix(np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]]), np.zeros(3))
    readout_s = calibration.readout_s
    return replace(
        calibration,
        camera=Camera(camera.model, camera.height, camera.width, (fy, fx, cy, camera.width - 1 - cx, *coefficients)),
        imu_from_camera=calibration.imu_from_camera @ camera_from_turned,
        readout_s=-readout_s if readout_s and calibration.reads_columns else readout_s,
        reads_columns=not calibration.reads_columns,
    )


def upright(stored: Rig, folder: Path) -> Rig:
    """As apps save it that turn each image."""
    change = partial(cv2.rotate, rotateCode=cv2.ROTATE_90_CLOCKWISE)
    return bare(stored.source, folder, truth=turned(turned(turned(stored.truth))), change=change)


def rendered(
    folder: Path,
    sensors: Sensors,
    *,
    turn: np.ndarray | None = None,
    faults: tuple[str, ...] = (),
    seconds: float = 25.0,
    seed: int = 0,
    motion: Callable[[Path], Path] | None = None,
) -> Rig:
    source = folder / "calibrated"
    if not (source / "mav0/imu0/data.csv").exists():
        spoiling = [Fault.parse(fault) for fault in faults]
        path = motion(folder / "motion") if motion else None
        write_recording(source, motion=path, seconds=seconds, seed=seed, sensors=sensors, faults=spoiling)
    truth = replace(read_asl_calibration(source), time_offset_s=sensors.time_offset_s, readout_s=sensors.readout_s)
    return bare(source, folder, turn, truth)


def walk(folder: Path) -> Path:
    """Ground truth of someone who walks about with a phone held upright, looking ahead and glancing aside."""
    times_s = np.arange(0, 40, 0.01)
    rng = np.random.default_rng(0)

    def wander(sigma: float, span_s: float) -> np.ndarray:
        values = gaussian_filter1d(rng.standard_normal(len(times_s)), span_s / 0.01, mode="wrap")
        return sigma * values / values.std()

    speed = (0.6 + wander(0.25, 0.8)).clip(0.1)
    heading = np.cumsum(0.3 + wander(0.3, 0.7)) * 0.01
    steps = 2 * np.pi * 1.7 * times_s
    sideways = 0.05 * np.cos(steps / 2)
    velocity = (speed * (1 + 0.1 * np.cos(steps)) + 1j * sideways) * np.exp(1j * heading)
    place = np.cumsum(velocity) * 0.01
    height = 1.4 + 0.025 * speed * np.sin(steps) + wander(0.03, 0.7)
    yaw = heading + wander(0.25, 0.6) + 0.012 * np.sin(steps / 2) + wander(0.003, 0.06)
    pitch = 0.25 + wander(0.08, 0.5) + 0.008 * np.sin(steps) + wander(0.003, 0.06)
    roll = np.pi / 2 + wander(0.03, 0.5) + 0.008 * np.cos(steps / 2) + wander(0.002, 0.06)
    level_from_imu = Rotation.from_matrix(LEVEL_FROM_CAMERA @ PHONE.imu_from_camera[:3, :3].T)
    rotations = Rotation.from_euler("ZYX", np.column_stack([yaw, pitch, roll])) * level_from_imu
    write_recording(folder, seconds=0.1, sensors=PHONE, overwrite=True)
    table = np.column_stack([1000 + times_s, place.real, place.imag, height, np.roll(rotations.as_quat(), 1, axis=1)])
    np.savetxt(folder / "mav0/state_groundtruth_estimate0/data.csv", table, fmt="%.7f", delimiter=",")
    return folder


def as_video(source: Path, folder: Path) -> Rig:
    """H.264 with stamps that start at 0, beside the IMU's file."""
    import av

    path = folder / "clip.mp4"
    images = [sample for sample in open_recording(source).samples() if isinstance(sample, ImageSample)]
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        tick_s = Fraction(1, 90_000)
        with av.open(str(path), "w") as container:
            stream = container.add_stream("libx264", rate=20, options={"crf": "20", "preset": "veryfast"})
            stream.height, stream.width = images[0].load().shape
            stream.time_base = stream.codec_context.time_base = tick_s
            for image in images:
                frame = av.VideoFrame.from_ndarray(image.load(), "gray")
                frame.pts = round((image.time_ns - images[0].time_ns) / 1e9 / tick_s)
                frame.time_base = tick_s
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
    truth = replace(read_asl_calibration(source), time_offset_s=images[0].time_ns / 1e9)
    return Rig(source, path, truth, imu=(source / "mav0/imu0/data.csv",))


def rigs(data: Path) -> dict[str, Callable[[Path], Rig]]:
    """Each is made in a folder of its name, or found there."""
    mh05 = data / "euroc/MH_05_flight"
    phone = partial(rendered, sensors=PHONE, faults=PHONE_FAULTS, seconds=35.0, seed=3, motion=walk)
    return {
        "mh05": partial(bare, mh05),
        "mh05-odd": partial(bare, mh05, turn=ODD_MOUNT),
        "mh05-video": partial(as_video, mh05),
        "mh05-short-focal": partial(with_short_focal, mh05),
        "mh05-undistorted": partial(undistorted, mh05),
        "office": partial(bare, data / "office_walk"),
        "consumer-odd": partial(rendered, sensors=PRESETS["consumer"], turn=ODD_MOUNT, seconds=20.0, seed=1),
        "fisheye-odd": partial(rendered, sensors=PRESETS["fisheye"], turn=ODD_MOUNT.T, seed=2),
        "phone": phone,
        "phone-upright": lambda folder: upright(phone(folder.with_name("phone")), folder),
        "kitti": partial(bare, data / "kitti_drive"),
        "v101": partial(bare, data / "euroc/V1_01_flight"),
        "still": partial(bare, data / "euroc/V1_01_still"),
    }
