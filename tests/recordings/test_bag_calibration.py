"""The lens from a bag's camera_info, and the mounting from its transforms."""

import numpy as np
import pytest
from recordings.made_up import (
    CAMERA_YAML,
    IMU_FROM_CAMERA,
    START_NS,
    imu_fields,
    make_content,
    messages_of,
    vector,
    write_bag,
)
from scipy.spatial.transform import Rotation

from codevio_jax.errors import InputError
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.recordings import check_recording, open_recording

LENS = (50.0, 51.0, 31.5, 23.5, -0.1, 0.01, 0.001, 0.002, 0.003)
INFO = {
    "frame": "camera_optical",
    "width": 64,
    "height": 48,
    "distortion_model": "plumb_bob",
    "k": [50, 0, 31.5, 0, 51, 23.5, 0, 0, 1],
    "d": LENS[4:],
    "r": np.eye(3),
    "p": [45, 0, 30, 0, 0, 46, 22, 0, 0, 0, 1, 0],
}
BASE_FROM_IMU = pose_matrix(exp(np.array([0.3, -1.0, 2.0])), np.array([0.2, 0.1, -0.3]))
BASE_FROM_MOUNT = pose_matrix(exp(np.array([-0.7, 0.2, 0.4])), np.array([0.0, 0.4, 0.1]))


def transform(matrix):
    return {"translation": vector(matrix[:3, 3]), "rotation": vector(Rotation.from_matrix(matrix[:3, :3]).as_quat())}


def tf_static(parent, child, parent_from_child):
    """tf's convention: the transform takes the child's points to the header's frame."""
    link = {"header": {"frame_id": parent}, "child_frame_id": child, "transform": transform(parent_from_child)}
    return "/tf_static", 0, START_NS, "tf2_msgs/msg/TFMessage", {"transforms": [link]}


TREE = [
    tf_static("base", "imu", BASE_FROM_IMU),
    tf_static("/base", "mount", BASE_FROM_MOUNT),
    tf_static("mount", "camera_optical", np.linalg.inv(BASE_FROM_MOUNT) @ BASE_FROM_IMU @ IMU_FROM_CAMERA),
]


def camera_info(topic="/left/camera_info", **changes):
    return topic, 0, START_NS, "CameraInfo", INFO | changes


def bag_with(tmp_path, extras, kind="ros1", camera="/left/image_raw"):
    messages = [
        (*start, name, imu_fields(fields) | {"frame": "imu"} if name == "Imu" else fields | {"frame": "camera_optical"})
        for *start, name, fields in messages_of(make_content(0.3), camera=camera)
    ]
    return write_bag(tmp_path / "a.bag", kind, extras + messages)


@pytest.mark.parametrize("kind", ["ros1", "sqlite", "mcap"])
def test_a_bag_that_carries_both_needs_no_file(tmp_path, kind):
    other = camera_info("/right/camera_info", k=np.diag([70, 70, 1]))
    recording = open_recording(bag_with(tmp_path, [other, camera_info(), *TREE], kind))
    check_recording(recording)
    assert recording.calibration.camera.intrinsics == LENS
    assert recording.calibration.imu_from_camera == pytest.approx(IMU_FROM_CAMERA)


def test_a_file_wins_part_by_part(tmp_path):
    path = bag_with(tmp_path, [camera_info(), *TREE])
    (tmp_path / "lens.yaml").write_text("resolution" + CAMERA_YAML.split("resolution")[1].replace("50.0", "55.0"))
    (tmp_path / "mounting.yaml").write_text(f"T_imu_cam: {BASE_FROM_IMU.tolist()}")
    with_lens = open_recording(path, calib=tmp_path / "lens.yaml").calibration
    with_mounting = open_recording(path, calib=tmp_path / "mounting.yaml").calibration
    assert (with_lens.camera.intrinsics[0], with_mounting.camera.intrinsics[0]) == (55, 50)
    assert with_lens.imu_from_camera == pytest.approx(IMU_FROM_CAMERA)
    assert with_mounting.imu_from_camera == pytest.approx(BASE_FROM_IMU)


def test_rectified_images_get_the_projection_and_its_turn(tmp_path):
    rectified_from_raw = exp(np.array([0.01, 0.02, -0.03]))
    path = bag_with(tmp_path, [camera_info(r=rectified_from_raw), *TREE], camera="/left/image_rect")
    calibration = open_recording(path).calibration
    assert calibration.camera.intrinsics == (45, 46, 30, 22, 0, 0, 0, 0, 0)
    assert calibration.imu_from_camera[:3, :3] @ rectified_from_raw == pytest.approx(IMU_FROM_CAMERA[:3, :3])


def test_a_second_camera_that_bears_the_first_ones_frame_is_moved_by_the_baseline(tmp_path):
    right = camera_info("/right/camera_info", p=[45, 0, 30, -45 * 0.12, 0, 46, 22, 0, 0, 0, 1, 0])
    calibration = open_recording(
        bag_with(tmp_path, [camera_info(), right, *TREE], camera="/right/image_rect")
    ).calibration
    assert calibration.imu_from_camera[:, 3] == pytest.approx(IMU_FROM_CAMERA @ [0.12, 0, 0, 1])


def test_a_cropped_and_binned_stream(tmp_path):
    region = {"x_offset": 10, "y_offset": 20, "width": 128, "height": 96}
    matrix = [100, 0, 73.5, 0, 102, 67.5, 0, 0, 1]
    info = camera_info(width=200, height=150, k=matrix, roi=region, binning_x=2, binning_y=2)
    camera = open_recording(bag_with(tmp_path, [info, *TREE])).calibration.camera
    assert (camera.width, camera.height, camera.intrinsics) == (64, 48, LENS)


@pytest.mark.parametrize(
    ("extras", "message"),
    [
        (TREE, "has no /left/camera_info, so it needs a calibration file"),
        ([camera_info(k=np.zeros(9)), *TREE], "/left/camera_info: K is zero: the camera was never calibrated"),
        ([camera_info(), *TREE[1:]], "no tf_static leads from the images' frame 'camera_optical' to the IMU's 'imu'"),
    ],
)
def test_what_a_bag_lacks_is_named(tmp_path, extras, message):
    with pytest.raises(InputError, match=message):
        open_recording(bag_with(tmp_path, extras))


COLOR, DEPTH, GYRO, ACCEL = (f"/device_0/sensor_{name}_0" for name in ("1/Color", "0/Depth", "2/Gyro", "2/Accel"))
STREAM_FROM_DEPTH = {GYRO: BASE_FROM_IMU, COLOR: np.linalg.inv(IMU_FROM_CAMERA) @ BASE_FROM_IMU}


def realsense_streams():
    for _, stamp_ns, arrival_ns, name, fields in messages_of(make_content(0.3)):
        if name == "Imu":
            parts = {f"{GYRO}/imu/data": fields * [1, 1, 1, 0, 0, 0], f"{ACCEL}/imu/data": fields * [0, 0, 0, 1, 1, 1]}
        else:
            parts = dict.fromkeys((f"{COLOR}/image/data", f"{DEPTH}/image/data"), fields)
        yield from ((topic, stamp_ns, arrival_ns, name, part) for topic, part in parts.items())


def test_a_bag_from_realsenses_own_recorder(tmp_path):
    """Its transforms take points of the depth camera to each stream. Every frame_id is a version number."""
    messages = [camera_info(f"{COLOR}/info/camera_info", distortion_model="Inverse Brown Conrady")]
    for stream, matrix in STREAM_FROM_DEPTH.items():
        messages.append((f"{stream}/tf/0", 0, 1, "geometry_msgs/msg/Transform", transform(matrix)))
    path = write_bag(tmp_path / "a.bag", "ros1-lz4", [*messages, *realsense_streams()], trailing=bytes(4))
    recording = open_recording(path)
    check_recording(recording)
    assert recording.calibration.camera.intrinsics == LENS
    assert recording.calibration.imu_from_camera == pytest.approx(IMU_FROM_CAMERA)


def test_a_db3_from_realsenses_own_recorder(tmp_path):
    """Its calibration is text, with rotations column by column, stamped with the least time that there is."""

    def numbers(values):
        return ",".join(f"{value:f}" for value in np.ravel(values))

    def db3(name, lens):
        texts = {f"{COLOR}/camera_info": lens} | {
            f"{stream}/tf/ref_0": f"rotation={numbers(matrix[:3, :3].T)};translation={numbers(matrix[:3, 3])}"
            for stream, matrix in STREAM_FROM_DEPTH.items()
        }
        messages = [(topic, 0, -(2**63), "std_msgs/msg/String", {"data": text}) for topic, text in texts.items()]
        return next(write_bag(tmp_path / name, "sqlite", [*messages, *realsense_streams()]).glob("*.db3"))

    lens = f"width=64;height=48;fx=50;ppx=31.5;fy=51;ppy=23.5;model=Inverse Brown Conrady;coeffs={numbers(LENS[4:])}"
    recording = open_recording(db3("sound", lens))
    check_recording(recording)
    assert recording.calibration.camera.intrinsics == LENS
    assert recording.calibration.imu_from_camera == pytest.approx(IMU_FROM_CAMERA, abs=1e-5)
    with pytest.raises(InputError, match="Color_0/camera_info: has no fy"):
        open_recording(db3("damaged", lens.replace("fy=51;", "")))
