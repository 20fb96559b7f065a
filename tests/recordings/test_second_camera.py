"""A second camera: finding its stream, pairing its images, and its calibration in each format."""

import json
import shutil

import cv2
import numpy as np
import pytest
from recordings.made_up import CAMERA_YAML, IMU_FROM_CAMERA, content_of, make_content, messages_of, write_asl, write_bag
from recordings.test_bag_calibration import TREE, bag_with, camera_info, tf_static
from scipy.spatial.transform import Rotation

from codevio_jax.cli import main
from codevio_jax.errors import InputError
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.recordings import ImagePair, ImuSample, check_recording, open_recording, read_calibration

CONTENT = make_content(1.0)
SECOND = CONTENT.changed(images=[255 - image for image in CONTENT.images])
FIRST_FROM_SECOND = pose_matrix(exp(np.array([0.01, -0.03, 0.02])), np.array([0.12, 0.004, -0.003]))
LENSES = [50.0, 51.0, 31.5, 23.5], [53.0, 54.0, 30.0, 25.0]
MOUNTINGS = IMU_FROM_CAMERA, IMU_FROM_CAMERA @ FIRST_FROM_SECOND


def sensor_yaml(imu_from_camera=MOUNTINGS[1]):
    text = CAMERA_YAML.replace(str(LENSES[0]), str(LENSES[1]))
    return text.replace(str(IMU_FROM_CAMERA.ravel().tolist()), str(imu_from_camera.ravel().tolist()))


def stereo_folder(tmp_path, second=SECOND, yaml=None, name="cam1"):
    folder = write_asl(tmp_path / "rig", CONTENT)
    shutil.move(write_asl(tmp_path / "other", second) / "mav0/cam0", folder / "mav0" / name)
    (folder / "mav0" / name / "sensor.yaml").write_text(yaml or sensor_yaml())
    return folder


def partners(recording):
    images = [sample for sample in recording.stereo_samples() if not isinstance(sample, ImuSample)]
    assert [sample.time_ns for sample in images] == CONTENT.image_times_ns[: len(images)].tolist()
    return [sample.load_second() if isinstance(sample, ImagePair) else None for sample in images]


def assert_rig(calibration, first_from_second=FIRST_FROM_SECOND, lens=LENSES[1]):
    second = calibration.second_camera
    found = np.linalg.solve(calibration.imu_from_camera, second.imu_from_camera)
    np.testing.assert_allclose(found, first_from_second, atol=1e-6)
    assert second.camera.intrinsics[:4] == pytest.approx(lens)


def test_images_are_paired_by_stamp_and_one_without_a_partner_comes_alone(tmp_path):
    kept = [0, 1, 2, 4, 5, 6, 7]
    stamps_ns = SECOND.image_times_ns[kept] + np.resize([-2_000_000, 1_500_000], len(kept))
    second = SECOND.changed(image_times_ns=stamps_ns, images=[SECOND.images[index] for index in kept])
    recording = open_recording(stereo_folder(tmp_path, second))
    check_recording(recording, stereo=True)
    assert_rig(recording.calibration)
    for index, partner in enumerate(partners(recording)):
        assert np.array_equal(partner, SECOND.images[index]) if index in kept else partner is None


def test_a_second_camera_of_another_name_and_size(tmp_path):
    small = SECOND.changed(images=[image[:40, :56] for image in SECOND.images])
    folder = stereo_folder(tmp_path, small, sensor_yaml().replace("[64, 48]", "[56, 40]"), name="right")
    assert open_recording(folder).calibration.second_camera is None
    recording = open_recording(folder, second_camera="right")
    check_recording(recording, stereo=True)
    assert partners(recording)[0].shape == (40, 56)


@pytest.mark.parametrize(
    ("shift_ns", "message"), [(20_000_000, "nearest stamps are 20.0 ms apart"), (10**11, "stamps do not overlap")]
)
def test_cameras_that_are_not_synchronised_are_named(tmp_path, shift_ns, message):
    recording = open_recording(stereo_folder(tmp_path, SECOND.changed(image_times_ns=SECOND.image_times_ns + shift_ns)))
    with pytest.raises(InputError, match=f"not synchronised.*{message}"):
        check_recording(recording, stereo=True)


@pytest.mark.parametrize(
    ("baseline", "message"), [(120.0, "not millimetres"), (5.0, "not millimetres"), (0.0, "only 0 mm apart")]
)
def test_a_baseline_in_another_unit_stops_stereo_alone(tmp_path, caplog, baseline, message):
    folder = stereo_folder(tmp_path, yaml=sensor_yaml(IMU_FROM_CAMERA @ pose_matrix(np.eye(3), [baseline, 0, 0])))
    recording = open_recording(folder)
    check_recording(recording)
    assert len(content_of(recording).images) == len(CONTENT.images) and not caplog.records
    with pytest.raises(InputError, match=message):
        check_recording(recording, stereo=True)


def test_what_stereo_lacks_is_named(tmp_path):
    with pytest.raises(InputError, match="has no second camera"):
        open_recording(write_asl(tmp_path / "one", CONTENT), stereo=True)
    folder = stereo_folder(tmp_path)
    with pytest.raises(InputError, match="both the first and the second camera"):
        open_recording(folder, second_camera="cam0")
    (folder / "mav0/cam1/sensor.yaml").write_text("resolution" + CAMERA_YAML.split("resolution")[1])
    with pytest.raises(InputError, match=r"cam1: .*no transform between the two cameras"):
        open_recording(folder, stereo=True)


def test_a_new_mounting_of_the_first_camera_carries_the_second_along(tmp_path):
    (tmp_path / "mounting.yaml").write_text(f"cam0:\n  T_imu_cam: {pose_matrix(exp(np.ones(3)), np.ones(3)).tolist()}")
    calibration = open_recording(stereo_folder(tmp_path), calib=tmp_path / "mounting.yaml").calibration
    assert calibration.imu_from_camera[:3, 3] == pytest.approx(np.ones(3))
    assert_rig(calibration)


def test_check_mentions_the_second_camera_and_describes_it_if_asked(tmp_path, capsys):
    folder = str(stereo_folder(tmp_path))
    assert main(["check", folder]) == 0 and "There is a second camera, cam1" in capsys.readouterr().out
    assert main(["check", folder, "--stereo"]) == 0
    assert "10 of the first camera's 10 images have a partner" in (out := capsys.readouterr().out) and "0.1201 m" in out


def kalibr(first_has="T_cam_imu", second_has="T_cam_imu"):
    transforms = [
        np.linalg.inv(MOUNTINGS[0]),
        np.linalg.inv(MOUNTINGS[1] if "imu" in second_has else FIRST_FROM_SECOND),
    ]
    cameras = zip(LENSES, (first_has, second_has), transforms, strict=True)
    return [
        {
            f"cam{number}": {"intrinsics": lens, "resolution": [64, 48], key: transform.tolist()}
            for number, (lens, key, transform) in enumerate(cameras)
        }
    ]


def rectification():
    """K, R and P of each camera, from OpenCV itself."""
    matrices = [np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]) for fx, fy, cx, cy in LENSES]
    second_from_first = np.linalg.inv(FIRST_FROM_SECOND)
    lenses = matrices[0], np.zeros(4), matrices[1], np.zeros(4)
    found = cv2.stereoRectify(*lenses, (64, 48), second_from_first[:3, :3], second_from_first[:3, 3:])
    return list(zip(matrices, found[:2], found[2:4], strict=True))


def ros():
    infos = [
        {"image_width": 64, "image_height": 48}
        | {key: {"data": matrix.ravel().tolist()} for key, matrix in zip(ROS_KEYS, matrices, strict=True)}
        for matrices in rectification()
    ]
    return [*infos, {"T_imu_cam": IMU_FROM_CAMERA.tolist()}]


def orbslam(**more):
    lenses = {
        f"Camera{number}.{name}": value
        for number, lens in enumerate(LENSES, 1)
        for name, value in zip(("fx", "fy", "cx", "cy"), lens, strict=True)
    }
    return [{"Camera.width": 64, "Camera.height": 48, "IMU.T_b_c1": IMU_FROM_CAMERA.tolist(), **lenses, **more}]


def orbslam_that_rectifies():
    fields = {"Camera.fx": 45.0, "Camera.bf": 5.0, "Tbc": IMU_FROM_CAMERA.tolist()}
    for side, matrices in zip(("LEFT", "RIGHT"), rectification(), strict=True):
        fields |= {f"{side}.{key}": matrix.tolist() for key, matrix in zip("KRP", matrices, strict=True)}
        fields |= {f"{side}.width": 64, f"{side}.height": 48, f"{side}.D": [0, 0, 0, 0]}
    return [fields]


def depthai():
    """Each link takes a sensor's points to its parent, in centimetres."""

    def link(socket, pose):
        translation = dict(zip("xyz", (100 * pose[:3, 3]).tolist(), strict=True))
        return {"toCameraSocket": socket, "rotationMatrix": pose[:3, :3].tolist(), "translation": translation}

    left, right, rgb = (
        {"intrinsicMatrix": [fx, 0, cx, 0, fy, cy, 0, 0, 1], "distortionCoeff": [], "width": 64, "height": 48}
        for fx, fy, cx, cy in (*LENSES, LENSES[0])
    )
    left["extrinsics"] = link(2, np.linalg.inv(FIRST_FROM_SECOND))
    imu = link(1, np.linalg.inv(IMU_FROM_CAMERA))
    return [{"cameraData": [[0, rgb], [2, right], [1, left]], "imuExtrinsics": imu}]


def basalt():
    poses = [
        dict(zip(("qx", "qy", "qz", "qw", "px", "py", "pz"), values, strict=True))
        for values in ([*Rotation.from_matrix(pose[:3, :3]).as_quat(), *pose[:3, 3]] for pose in MOUNTINGS)
    ]
    lenses = [
        {"camera_type": "pinhole", "intrinsics": dict(zip(("fx", "fy", "cx", "cy"), lens, strict=True))}
        for lens in LENSES
    ]
    return [{"value0": {"T_imu_cam": poses, "intrinsics": lenses, "resolution": [[64, 48]] * 2}}]


def one_file_each():
    return [
        {"intrinsics": lens, "resolution": [64, 48], "T_BS": pose.tolist()}
        for lens, pose in zip(LENSES, MOUNTINGS, strict=True)
    ]


ROS_KEYS = ("camera_matrix", "rectification_matrix", "projection_matrix")
FORMATS = {
    "kalibr": kalibr,
    "kalibr with a chain": lambda: kalibr(second_has="T_cn_cnm1"),
    "kalibr without an IMU": lambda: [*kalibr("unknown", "T_cn_cnm1"), {"T_imu_cam": IMU_FROM_CAMERA.tolist()}],
    "orbslam": lambda: orbslam(**{"Stereo.T_c1_c2": FIRST_FROM_SECOND.tolist()}),
    "orbslam that rectifies": orbslam_that_rectifies,
    "ros": ros,
    "depthai": depthai,
    "basalt": basalt,
    "asl or kimera": one_file_each,
}


def written(folder, documents):
    paths = [folder / f"{number}.json" for number in range(len(documents))]
    for path, document in zip(paths, documents, strict=True):
        path.write_text(json.dumps(document))
    return paths


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_rig(tmp_path, name):
    calibration = read_calibration(written(tmp_path, FORMATS[name]()), stereo=True)
    assert calibration.camera.intrinsics[:4] == pytest.approx(LENSES[0])
    np.testing.assert_allclose(calibration.imu_from_camera, IMU_FROM_CAMERA, atol=1e-9)
    assert_rig(calibration)


@pytest.mark.parametrize("baseline", [{"Stereo.b": 0.12}, {"Camera.bf": 0.12 * LENSES[0][0]}])
def test_a_rectified_pair_of_orbslam_has_one_lens(tmp_path, baseline):
    calibration = read_calibration(written(tmp_path, orbslam(**{"Camera.type": "Rectified"}, **baseline)))
    assert_rig(calibration, pose_matrix(np.eye(3), [0.12, 0, 0]), lens=LENSES[0])


def test_without_stereo_a_later_lens_still_replaces_an_earlier_one(tmp_path):
    calibration = read_calibration(written(tmp_path, one_file_each()))
    assert calibration.camera.intrinsics[:4] == pytest.approx(LENSES[1]) and calibration.second_camera is None


@pytest.mark.parametrize(
    ("name", "baseline_m"),
    [
        ("calibration/kalibr/radtan_stereo_euroc/camchain-imucam.yaml", 0.110),
        ("calibration/basalt/euroc_ds_calib.json", 0.110),
        ("more_calibrations/okvis/config_fpga_p2_euroc.yaml", 0.110),
        ("calibration/tumvi/camchain.yaml", 0.101),
        ("calibration/kalibr/omni_t265/camchain-imucam.yaml", 0.064),
        ("calibration/vins_fusion/realsense_d435i/realsense_stereo_imu_config.yaml", 0.061),
    ],
)
def test_real_files_put_the_second_camera_to_the_right(data, name, baseline_m):
    calibration = read_calibration(data / name)
    position = np.linalg.solve(calibration.imu_from_camera, calibration.second_camera.imu_from_camera)[:3, 3]
    assert np.linalg.norm(position) == pytest.approx(baseline_m, abs=0.001) and position[0] > 0.98 * baseline_m


def second_stream(topic, frame):
    images = [message for message in messages_of(SECOND, camera=topic) if message[0] == topic]
    return [(*start, fields | {"frame": frame}) for *start, fields in images[:3]]


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_a_bag_gives_the_second_camera_by_its_transforms(tmp_path, kind):
    right = camera_info("/right/camera_info", k=[53, 0, 30, 0, 54, 25, 0, 0, 1], frame="right_optical")
    link = tf_static("camera_optical", "right_optical", FIRST_FROM_SECOND)
    extras = [camera_info(), right, *TREE, link, *second_stream("/right/image_raw", "right_optical")]
    recording = open_recording(bag_with(tmp_path, extras, kind), stereo=True)
    check_recording(recording, stereo=True)
    assert_rig(recording.calibration)
    assert all(np.array_equal(*images) for images in zip(partners(recording), SECOND.images[:3], strict=True))


@pytest.mark.parametrize("stream", ["image_raw", "image_rect"])
def test_a_bag_gives_the_second_camera_by_its_camera_info(tmp_path, stream):
    """Both cameras bear the first one's frame, as ROS' stereo pairs do."""
    left, right = (dict(zip("krp", matrices, strict=True)) for matrices in rectification())
    infos = [camera_info("/infra1/camera_info", **left), camera_info("/infra2/camera_info", **right)]
    extras = [*infos, *TREE, *second_stream(f"/infra2/{stream}", "camera_optical")]
    calibration = open_recording(bag_with(tmp_path, extras, camera=f"/infra1/{stream}"), stereo=True).calibration
    if stream == "image_raw":
        assert_rig(calibration)
    else:
        baseline = pose_matrix(np.eye(3), [np.linalg.norm(FIRST_FROM_SECOND[:3, 3]), 0, 0])
        assert_rig(calibration, baseline, lens=calibration.camera.intrinsics[:4])


def test_a_calibration_names_the_second_topic(tmp_path):
    (chain,) = kalibr()
    chain["cam0"]["rostopic"], chain["cam1"]["rostopic"] = "/a/image", "/b/image"
    messages = [
        *messages_of(CONTENT, camera="/a/image"),
        *second_stream("/b/image", ""),
        *second_stream("/c/image", ""),
    ]
    recording = open_recording(write_bag(tmp_path / "a.bag", "ros1", messages), calib=written(tmp_path, [chain]))
    assert_rig(recording.calibration)
    assert [partner is not None for partner in partners(recording)] == [True] * 3 + [False] * 7
