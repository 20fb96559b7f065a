"""One rig, written in each format by that format's own conventions, must come back the same."""

import json
import random
import re

import cv2
import numpy as np
import pytest
from recordings.made_up import CAMERA_YAML, IMU_FROM_CAMERA, IMU_YAML
from scipy.spatial.transform import Rotation

from codevio_jax.calibration import ImuNoise
from codevio_jax.errors import InputError
from codevio_jax.recordings import limits, open_recording, read_asl_calibration, read_calibration

LENS = (450.0, 451.0, 370.0, 240.0, -0.28, 0.07, 0.0002, 1e-12, 0.0)
NOISE = ImuNoise(2e-4, 2e-5, 2e-3, 3e-3)
OFFSET_S = 0.025  # an image stamped t was taken at t + 0.025 s on the IMU's clock


def opencv_matrix(name, matrix):
    return f"{name}: !!opencv-matrix\n   rows: {len(matrix)}\n   dt: d\n   data: {matrix.ravel().tolist()}\n"


def kalibr(imu_from_camera, key="T_cam_imu"):
    """Kalibr's report: "T_ci: (imu0 to cam0)" and "t_imu = t_cam + shift". OpenVINS: T_imu_cam is "camera to IMU"."""
    matrix = np.linalg.inv(imu_from_camera) if key == "T_cam_imu" else imu_from_camera
    rows = "".join(f"  - {row}\n" for row in matrix.tolist())
    return (
        f"cam0:\n  {key}:\n{rows}  camera_model: pinhole\n  distortion_coeffs: {list(LENS[4:8])}\n"
        f"  distortion_model: radtan\n  intrinsics: {list(LENS[:4])}\n  resolution: [752, 480]\n"
        f"  timeshift_cam_imu: {OFFSET_S}\nimu0:\n" + re.sub("(?m)^(?=.)", "  ", IMU_YAML)
    )


def vins(imu_from_camera, is_fusion=False):
    """Its files: "from camera frame to imu frame", and "readed image clock + td = real image clock (IMU clock)"."""
    rotation, translation = imu_from_camera[:3, :3], imu_from_camera[:3, 3]
    mono = opencv_matrix("extrinsicRotation", rotation) + opencv_matrix("extrinsicTranslation", translation)
    return (
        "%YAML:1.0\n---\nmodel_type: PINHOLE\nimage_width: 752\nimage_height: 480\n"
        "projection_parameters:\n   fx: {}\n   fy: {}\n   cx: {}\n   cy: {}\n"
        "distortion_parameters:\n   k1: {}\n   k2: {}\n   p1: {}\n   p2: {}\n".format(*LENS)
        + (opencv_matrix("body_T_cam0", imu_from_camera) if is_fusion else mono)
        + f"td: {OFFSET_S}\ngyr_n: {2e-4 * 200**0.5}\nacc_n: {2e-3 * 200**0.5}\ngyr_w: 2e-5\nacc_w: 3e-3\n"
    )


def orbslam(imu_from_camera, camera="Camera1", key="IMU.T_b_c1"):
    """Its files: "Transformation from camera to body-frame (imu)"."""
    lens = "".join(
        f"{camera}.{n}: {v}\n" for n, v in zip(["fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2"], LENS, strict=False)
    )
    return (
        f'%YAML:1.0\nCamera.type: "PinHole"\n{lens}Camera.width: 752\nCamera.height: 480\nCamera.newWidth: 600\n'
        + opencv_matrix(key, imu_from_camera)
        + "IMU.NoiseGyro: 2e-4\nIMU.GyroWalk: 2e-5\nIMU.NoiseAcc: 2e-3\nIMU.AccWalk: 3e-3\n"
    )


def basalt(imu_from_camera):
    """Its calibration.hpp: "from cameras to IMU", and a stamp "aligned with IMU clock as t_c = t_r + o"."""
    pose = [*imu_from_camera[:3, 3], *Rotation.from_matrix(imu_from_camera[:3, :3]).as_quat()]
    lens = dict(
        zip(["fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"], [*LENS, 0, 0, 0], strict=True)
    )
    noise = {"gyro_noise_std": 2e-4, "gyro_bias_std": 2e-5, "accel_noise_std": 2e-3, "accel_bias_std": 3e-3}
    content = {
        "T_imu_cam": [dict(zip(["px", "py", "pz", "qx", "qy", "qz", "qw"], pose, strict=True))],
        "intrinsics": [{"camera_type": "pinhole-radtan8", "intrinsics": lens}],
        "resolution": [[752, 480]],
        "cam_time_offset_ns": 25_000_000,
    }
    return json.dumps({"value0": content | {key: [value] * 3 for key, value in noise.items()}}, indent="\t")


def okvis(imu_from_camera):
    """T_SC takes camera points to the IMU (S), and `imageDelay` is subtracted from an image's stamp."""
    return (
        f"%YAML:1.0\ncameras:\n  - {{T_SC: {imu_from_camera.ravel().tolist()},\n    image_dimension: [752, 480], "
        f"distortion_type: radialtangential, distortion_coefficients: {list(LENS[4:8])}, "
        f"focal_length: {list(LENS[:2])}, principal_point: {list(LENS[2:4])}}}\nimageDelay: {-OFFSET_S}\n"
        "imu_params: {sigma_g_c: 2e-4, sigma_gw_c: 2e-5, sigma_a_c: 2e-3, sigma_aw_c: 3e-3}\n"
    )


FORMATS = {
    "OKVIS": (okvis, OFFSET_S),
    "Kalibr": (kalibr, OFFSET_S),
    "OpenVINS": (lambda t: "%YAML:1.0\n" + kalibr(t, "T_imu_cam"), OFFSET_S),
    "VINS-Mono": (vins, OFFSET_S),
    "VINS-Fusion": (lambda t: vins(t, True), OFFSET_S),
    "ORB-SLAM3": (orbslam, 0.0),
    "old ORB-SLAM3": (lambda t: orbslam(t, "Camera", "Tbc"), 0.0),
    "Basalt": (basalt, OFFSET_S),
}
HABITS = [
    lambda text: text.replace("\n", "\r\n"),
    lambda text: text.replace("\n", "\r"),
    lambda text: text.replace("\n", "  \n\n"),
    lambda text: "# Kalibrierung f\u00fcr die Kamera\n" + text,
    lambda text: re.sub(r"(?m)^([\w.]+): ", r"\1:", text),
    lambda text: re.sub(r"(?m)^( {2,3})(?=\w)", "\t", text, count=1),
    lambda text: text.replace("e-", "E-").replace(", ", ","),
    lambda text: text.replace(": ", ":\u00a0"),
]


def random_transform(seed):
    transform = np.eye(4)
    transform[:3, :3] = Rotation.random(random_state=seed).as_matrix()
    transform[:3, 3] = np.random.default_rng(seed).uniform(-0.3, 0.3, 3)
    return transform


def read_texts(tmp_path, *texts, camera=None):
    paths = [tmp_path / f"calibration{i}.yaml" for i in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_calibration(paths, camera)


@pytest.mark.parametrize("name", FORMATS)
def test_direction_sign_and_units_however_the_file_was_saved(tmp_path, caplog, name):
    write, offset_s = FORMATS[name]
    for seed in range(20):
        rng, transform = random.Random(seed), random_transform(seed)
        text = write(transform)
        for habit in rng.sample(HABITS, seed % 3):
            text = habit(text)
        calibration = read_texts(tmp_path, text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
        assert calibration.imu_from_camera == pytest.approx(transform, abs=1e-12), seed
        assert (calibration.camera.intrinsics, calibration.camera.width) == (LENS, 752), seed
        assert calibration.time_offset_s == offset_s, seed
        assert vars(calibration.imu_noise) == pytest.approx(vars(NOISE)), seed
    assert not caplog.text


@pytest.mark.parametrize("name", FORMATS)
def test_a_mangled_file_gives_a_sound_calibration_or_a_message_that_names_it(tmp_path, name):
    for seed in range(40):
        rng, words = random.Random(seed), re.split(r"([\s,:\[\]]+)", FORMATS[name][0](IMU_FROM_CAMERA))
        for i in rng.sample(range(len(words)), rng.choice([1, 1, 3])):
            words[i] = rng.choice(
                ["", "[]", "{}", ".nan", "1e400", "-1", "0", "x", "[[1]]", "{a: 1}", "*a", "\0", "\n"]
            )
        try:
            calibration = read_texts(tmp_path, "".join(words))
            assert np.linalg.det(calibration.imu_from_camera) == pytest.approx(1), seed
            assert min(vars(calibration.imu_noise).values()) > 0 and np.isfinite(calibration.time_offset_s), seed
        except InputError as error:
            assert "calibration0.yaml" in str(error), seed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t @ np.diag([1.02, 1, 1, 1]), "not a rigid transform.*not orthonormal"),
        (lambda t: t @ np.diag([1, -1, 1, 1]), "not a rigid transform.*mirrors"),
        (lambda t: t.T, "not a rigid transform.*transposed"),
        (lambda t: t * np.where(np.arange(16).reshape(4, 4) == 3, 1000, 1), "must be in metres"),
    ],
)
def test_a_transform_that_is_not_rigid_is_refused_with_its_line(tmp_path, change, message):
    with pytest.raises(InputError, match=f"calibration0.yaml, line 2: T_imu_cam .*{message}"):
        read_texts(tmp_path, kalibr(change(IMU_FROM_CAMERA), "T_imu_cam"))


def test_a_rotation_typed_with_three_decimals_is_made_exact(tmp_path):
    rotation = read_texts(tmp_path, orbslam(random_transform(1).round(3))).imu_from_camera[:3, :3]
    assert rotation.T @ rotation == pytest.approx(np.eye(3), abs=1e-12)
    assert rotation == pytest.approx(random_transform(1)[:3, :3], abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (kalibr(IMU_FROM_CAMERA).replace("T_cam_imu", "T_other"), "no camera-to-IMU transform"),
        (vins(IMU_FROM_CAMERA) + "estimate_extrinsic: 2", "no camera-to-IMU transform"),
        (kalibr(IMU_FROM_CAMERA).replace("radtan", "fov"), "line 7: the lens model 'pinhole-fov' is not supported"),
        (kalibr(IMU_FROM_CAMERA).replace("450.0", "450,0"), "line 10: intrinsics must have 4 numbers, not 5"),
        (kalibr(IMU_FROM_CAMERA).replace("450.0, 451.0", "0.6, 0.9"), "line 10: .*in pixels"),
        (kalibr(IMU_FROM_CAMERA).replace("752", "75200"), "line 11: .*limit of 8192"),
        (vins(IMU_FROM_CAMERA) + "td: 0.1", "td is also given on line"),
        (IMU_YAML, "no camera intrinsics"),
        ("name: something else", "not a calibration in a known format"),
        ("a: " + "[" * 5000, "limit of 32 levels"),
        ("#" * (limits.MAX_CALIBRATION_CHARACTERS + 1), "longer than the limit"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_cannot_be_used_is_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_texts(tmp_path, text)


def test_tags_are_not_run_and_aliases_are_not_expanded(tmp_path):
    aliases = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(30))
    call = f"note: !!python/object/apply:os.mkdir ['{tmp_path / 'ran'}']\n"
    assert read_texts(tmp_path, aliases + call + CAMERA_YAML).camera.width == 64
    assert not (tmp_path / "ran").exists()
    with pytest.raises(InputError, match="intrinsics must be one value"):
        read_texts(tmp_path, aliases + CAMERA_YAML.replace("[50.0, 51.0, 31.5, 23.5]", "*a30"))


def test_missing_noise_gets_cautious_defaults_and_a_warning(tmp_path, caplog):
    assert read_texts(tmp_path, CAMERA_YAML).imu_noise == ImuNoise()
    assert read_texts(tmp_path, CAMERA_YAML, IMU_YAML.replace("3e-3", "0")).imu_noise == ImuNoise(2e-4, 2e-5, 2e-3)
    assert "cautious defaults" in caplog.messages[0] and "accelerometer_random_walk" in caplog.messages[1]


def test_asl_sensors_hang_on_a_body_that_need_not_be_the_imu(folder):
    body_from_imu = random_transform(2)
    (folder / "mav0/imu0/sensor.yaml").write_text(f"T_BS:\n  data: {body_from_imu.ravel().tolist()}\n{IMU_YAML}")
    assert body_from_imu @ read_asl_calibration(folder).imu_from_camera == pytest.approx(IMU_FROM_CAMERA)
    (folder / "chain.yaml").write_text(kalibr(IMU_FROM_CAMERA))
    assert open_recording(folder, calib=folder / "chain.yaml").calibration.imu_from_camera == pytest.approx(
        IMU_FROM_CAMERA
    )


def test_given_files_win_over_the_recordings_own(folder, tmp_path):
    def calibration_with(text):
        (tmp_path / "given.yaml").write_text(text)
        return open_recording(folder, calib=[tmp_path / "given.yaml"]).calibration

    noisier = calibration_with(IMU_YAML.replace("2e-4", "5e-4"))
    assert (noisier.imu_noise.gyro_noise, noisier.camera.width) == (5e-4, 64)
    (folder / "mav0/cam0/sensor.yaml").write_text("[broken")
    chain = kalibr(IMU_FROM_CAMERA).split("imu0")[0]
    assert (calibration_with(chain).imu_noise, calibration_with(chain).camera.width) == (NOISE, 752)
    (folder / "mav0/cam0/sensor.yaml").write_text(CAMERA_YAML)
    with pytest.raises(InputError, match="no camera-to-IMU transform"):  # another rig's lens must not borrow this one's
        calibration_with(chain.replace("T_cam_imu", "T_other"))


def test_a_second_camera_follows_from_the_first(tmp_path):
    second_from_first, first = random_transform(3), kalibr(IMU_FROM_CAMERA)
    second = kalibr(second_from_first, "T_cn_cnm1").split("imu0")[0].replace("cam0", "cam1")
    stereo = orbslam(IMU_FROM_CAMERA) + opencv_matrix("Stereo.T_c1_c2", np.linalg.inv(second_from_first))
    for text in (first + second, stereo + "".join(re.findall("Camera1.*\n", stereo)).replace("Camera1", "Camera2")):
        assert read_texts(tmp_path, text, camera="cam1").imu_from_camera @ second_from_first == pytest.approx(
            IMU_FROM_CAMERA
        )
    with pytest.raises(InputError, match="no camera 'cam2', only cam0, cam1"):
        read_texts(tmp_path, first + second, camera="cam2")


def test_files_that_refer_to_others(tmp_path):
    fusion = 'cam0_calib: "lens.yaml"\n' + opencv_matrix("body_T_cam0", IMU_FROM_CAMERA)
    lens = vins(IMU_FROM_CAMERA).split("extrinsicRotation")[0]
    with pytest.raises(InputError, match=r"line 1: cam0_calib names 'lens\.yaml', but there is no"):
        read_texts(tmp_path, fusion)
    assert read_texts(tmp_path, lens, fusion).camera.intrinsics == LENS
    (tmp_path / "lens.yaml").write_text(lens)
    assert read_texts(tmp_path, fusion).camera.intrinsics == LENS
    (tmp_path / "chain.yaml").write_text(kalibr(IMU_FROM_CAMERA))
    assert read_texts(tmp_path, 'relative_config_imucam: "chain.yaml"').time_offset_s == OFFSET_S


@pytest.mark.parametrize("key", ["relative_config_imucam", "cam0_calib"])
@pytest.mark.parametrize("reference", ["rig_b/chain.yaml", "../lenses/chain.yaml", r"..\lenses\chain.yaml"])
def test_a_path_is_followed_and_never_replaced_by_a_namesake(tmp_path, key, reference):
    text = (vins if key == "cam0_calib" else kalibr)(IMU_FROM_CAMERA)
    (config := tmp_path / "config").mkdir()
    (config / "chain.yaml").write_text(text.replace("450.0", "333.0"))
    settings = f"{key}: {reference}\n" + opencv_matrix("body_T_cam0", IMU_FROM_CAMERA)
    with pytest.raises(InputError, match=f"line 1: {key} names .*but there is no"):
        read_texts(config, settings)
    target = config / reference.replace("\\", "/")
    target.parent.mkdir()
    target.write_text(text)
    assert read_texts(config, settings).camera.intrinsics == LENS


@pytest.mark.parametrize(
    ("keys", "readout_s"),
    [
        ("", None),
        ("rolling_shutter: 1\nrolling_shutter_tr: 0.033", 0.033),
        ("rolling_shutter: 0\nrolling_shutter_tr: 1", 0),
    ],
)
def test_vins_readout_time(tmp_path, keys, readout_s):
    assert read_texts(tmp_path, vins(IMU_FROM_CAMERA) + keys).readout_s == readout_s


def test_openvins_mask_is_used_if_it_is_switched_on(tmp_path):
    hidden = np.tri(480, 752, dtype=bool)
    cv2.imwrite(str(tmp_path / "mask.png"), np.where(hidden, 255, 3).astype(np.uint8))
    (tmp_path / "chain.yaml").write_text(kalibr(IMU_FROM_CAMERA))
    settings = 'relative_config_imucam: "chain.yaml"\nmask0: "mask.png" #relative to current file\nuse_mask: '
    assert np.array_equal(read_texts(tmp_path, settings + "true").mask, hidden)
    assert read_texts(tmp_path, settings + "false").mask is None


def test_kimeras_time_shift_stands_in_the_imus_file(tmp_path):
    imu = f"T_BS: {np.eye(4).tolist()}\n{IMU_YAML}imu_time_shift: {OFFSET_S}"
    assert read_texts(tmp_path, imu, CAMERA_YAML).time_offset_s == OFFSET_S


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (kalibr(IMU_FROM_CAMERA) + f"  Ta: {(1.02 * np.eye(3)).tolist()}\n  Tg: {[0] * 9}", "intrinsics (Ta) are not"),
        (kalibr(IMU_FROM_CAMERA) + f"  gyroscopes: {{A: {[0.01] * 9}}}", "intrinsics (A) are not"),
        (kalibr(IMU_FROM_CAMERA) + "  time_offset: 0.01", "time_offset is not applied"),
        (vins(IMU_FROM_CAMERA) + "fisheye: 1", "it is not applied. Give it with --mask"),
        (basalt(IMU_FROM_CAMERA).replace('"resolution"', f'"calib_gyro_bias": {[0.1] * 12}, "resolution"'), "are not"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_would_change_the_result_and_is_not_applied_is_warned_of(tmp_path, caplog, text, warning):
    read_texts(tmp_path, text)
    assert len(caplog.messages) == 1 and warning in caplog.text


def test_orbslams_rectified_camera_has_no_distortion(tmp_path):
    camera = read_texts(tmp_path, orbslam(IMU_FROM_CAMERA).replace("PinHole", "Rectified")).camera
    assert camera.intrinsics == (*LENS[:4], 0, 0, 0, 0, 0)


MATRIX = [[LENS[0], 0, LENS[2]], [0, LENS[1], LENS[3]], [0, 0, 1]]
FLAT = np.ravel(MATRIX).tolist()
MOUNTING = f"T_imu_cam: {IMU_FROM_CAMERA.tolist()}"


def gyroflow(coefficients=LENS[4:], **more):
    lens = {"camera_matrix": MATRIX, "distortion_coeffs": coefficients}
    profile = {"calib_dimension": {"w": 752, "h": 480}, "fisheye_params": lens, "distortion_model": "opencv_standard"}
    return json.dumps(profile | {"digital_lens": None} | more)


@pytest.mark.parametrize(
    "lens",
    [
        f"image_width: 752\nimage_height: 480\ncamera_matrix: {{data: {FLAT}}}\n"
        f"distortion_model: plumb_bob\ndistortion_coefficients: {{data: {list(LENS[4:])}}}",
        f'height: 480\nwidth: 752\ndistortion_model: "plumb_bob"\nD: {list(LENS[4:])}\nK: {FLAT}\nbinning_x: 0\n---\n',
        gyroflow(asymmetrical=True, note='1/2.3" sensor, \u201cwide\u201d'),
    ],
    ids=["ROS file", "ROS echo", "Gyroflow"],
)
@pytest.mark.parametrize(
    "mounting",
    [
        MOUNTING,
        f"T_cam_imu: {np.linalg.inv(IMU_FROM_CAMERA).tolist()}",
        f"cam0:\n  {MOUNTING}",
        CAMERA_YAML.split("resolution")[0],
        CAMERA_YAML.split("resolution")[0].removeprefix("sensor_type: camera"),
        opencv_matrix("body_T_cam0", IMU_FROM_CAMERA),
        opencv_matrix("IMU.T_b_c1", IMU_FROM_CAMERA),
    ],
    ids=lambda text: text.strip()[:9],
)
def test_a_lens_file_and_a_transform_file_in_either_order(tmp_path, lens, mounting):
    for texts in ((lens, mounting), (mounting, lens)):
        calibration = read_texts(tmp_path, *texts)
        assert (calibration.camera.width, calibration.camera.intrinsics) == (752, LENS)
        assert calibration.imu_from_camera == pytest.approx(IMU_FROM_CAMERA)


def test_a_gyroflow_profile_gives_its_readout_and_follows_the_videos_size(folder, tmp_path):
    (tmp_path / "mounting.yaml").write_text(MOUNTING)
    (tmp_path / "lens.json").write_text(gyroflow(calib_dimension={"w": 640, "h": 480}, frame_readout_time=15.5))
    calibration = open_recording(folder, calib=[tmp_path / "lens.json", tmp_path / "mounting.yaml"]).calibration
    assert (calibration.camera.width, calibration.camera.intrinsics[0], calibration.readout_s) == (64, 45, 0.0155)
    with pytest.raises(InputError, match="digital_lens says that the camera warps"):
        read_texts(tmp_path, gyroflow(digital_lens="gopro_superview"), MOUNTING)


def test_a_gyroflow_profile_is_centred_unless_it_is_asymmetrical(tmp_path):
    assert read_texts(tmp_path, gyroflow(), MOUNTING).camera.intrinsics == (*LENS[:2], 376, 240, *LENS[4:])


@pytest.mark.parametrize(
    ("ms", "direction", "shutter"),
    [(-15.5, "TopToBottom", (-0.0155, False)), (15.5, "LeftToRight", (0.0155, True)), (15.5, 3, (-0.0155, True))],
)
def test_a_gyroflow_profile_is_read_out_in_any_direction(tmp_path, ms, direction, shutter):
    calibration = read_texts(tmp_path, gyroflow(frame_readout_time=ms, frame_readout_direction=direction), MOUNTING)
    assert (calibration.readout_s, calibration.reads_columns) == shutter


def distances_px(camera, matrix, coefficients):
    """From where OpenCV's own model puts the camera's rays."""
    size = np.array([camera.width, camera.height])
    pixels = size * np.random.default_rng(0).uniform(0.02, 0.98, (500, 2))
    moved = cv2.projectPoints(
        camera.unproject(pixels), np.zeros(3), np.zeros(3), np.array(matrix), np.array(coefficients)
    )
    return np.linalg.norm(moved[0][:, 0] - pixels, axis=1)


def test_a_rational_polynomial_becomes_the_nearest_lens(tmp_path):
    coefficients = [0.5, -2.6, 6e-4, -3e-4, 1.5, 0.38, -2.42, 1.43]
    camera = read_texts(tmp_path, gyroflow(coefficients, asymmetrical=True), MOUNTING).camera
    assert distances_px(camera, MATRIX, coefficients).mean() < 0.3


def test_depthai_chains_its_cameras_to_the_imu_in_centimetres(tmp_path):
    def link(socket, matrix):
        translation = dict(zip("xyz", 100 * matrix[:3, 3], strict=True))
        return {"toCameraSocket": socket, "rotationMatrix": matrix[:3, :3].tolist(), "translation": translation}

    rgb_from_right, right_from_left = random_transform(1), random_transform(2)
    rgb_from_imu = rgb_from_right @ right_from_left @ np.linalg.inv(IMU_FROM_CAMERA)
    lens = {"width": 752, "height": 480, "intrinsicMatrix": MATRIX, "distortionCoeff": [*LENS[4:], *[0] * 9]}
    links = {0: link(-1, np.eye(4)), 1: link(2, right_from_left), 2: link(0, rgb_from_right)}
    cameras = [[socket, lens | {"extrinsics": extrinsics}] for socket, extrinsics in links.items()]
    text = json.dumps({"cameraData": cameras, "imuExtrinsics": link(0, rgb_from_imu)})
    assert read_texts(tmp_path, text).imu_from_camera == pytest.approx(IMU_FROM_CAMERA)
    assert read_texts(tmp_path, text, camera="rgb").imu_from_camera == pytest.approx(np.linalg.inv(rgb_from_imu))
    with pytest.raises(InputError, match="no camera 'cam0', only left, rgb, right"):
        read_texts(tmp_path, text, f"cam0:\n  {MOUNTING}", camera="cam0")


@pytest.mark.parametrize(("name", "socket"), [("left", 1), ("right", 2), ("rgb", 0)])
def test_a_real_oak_d(data, tmp_path, name, socket):
    text = (data / "more_calibrations/oak_d/depthai_calib.json").read_text()
    stored = dict(json.loads(text)["cameraData"])[socket]
    camera = read_texts(tmp_path, text, f"cam0:\n  {MOUNTING}", camera=name).camera
    assert distances_px(camera, stored["intrinsicMatrix"], stored["distortionCoeff"]).mean() < 0.5


@pytest.mark.parametrize(
    ("name", "model", "fx", "k1"),
    [
        ("ros/ost.yaml", "radtan", 1588.052924, -0.130096),
        ("gyroflow/Caddx_Vista_16by9_DVR.json", "equidistant", 577.915425, 0.02484236),
        ("kimera/LeftCameraParams.yaml", "radtan", 377.229221, -0.00439906),
    ],
)
def test_real_lens_files(data, tmp_path, name, model, fx, k1):
    camera = read_texts(tmp_path, (data / "more_calibrations" / name).read_text(), MOUNTING).camera
    assert camera.model == model and camera.intrinsics[0:5:4] == pytest.approx((fx, k1))


def assert_same_rig(found, expected):
    """Separate calibrations trade the principal point against the rotation, so the rays are compared on the IMU."""
    size = np.array([expected.camera.width, expected.camera.height])
    pixels = size * np.stack(np.meshgrid(*[np.linspace(0.15, 0.85, 5)] * 2), -1).reshape(-1, 2)
    rays = [c.camera.unproject(pixels) @ c.imu_from_camera[:3, :3].T for c in (found, expected)]
    assert [found.camera.width, found.camera.height] == size.tolist()
    assert np.degrees(np.linalg.norm(rays[0] - rays[1], axis=1)).max() < 1.0
    assert np.linalg.norm(found.imu_from_camera[:3, 3] - expected.imu_from_camera[:3, 3]) < 0.01


def test_real_files_of_one_rig_agree(data):
    files = [path for path in (data / "calibration").rglob("*.*") if not re.match(r"cam\d_|imu", path.name)]
    euroc, tumvi = (
        [path for path in files if word in str(path.relative_to(data)).lower()] for word in ("euroc", "tum")
    )
    assert (len(euroc), len(tumvi)) == (7, 4)
    for path in [*euroc, data / "more_calibrations/okvis/config_fpga_p2_euroc.yaml"]:
        assert_same_rig(read_calibration(path), read_asl_calibration(data / "euroc/MH_05_flight"))
    for path in tumvi:
        assert_same_rig(read_calibration(path), read_calibration(data / "calibration/tumvi/camchain.yaml"))


@pytest.mark.parametrize(
    ("names", "camera", "model", "fx", "offset_s", "gyro_noise"),
    [
        ("kalibr/omni_t265/*-imucam kalibr/omni_t265/imu_input", None, "omni", 840.354, -0.00100015, 0.00257268),
        ("kalibr/omni_t265/imu_output kalibr/omni_t265/*-imucam", "/fisheye2", "omni", 858.062, 0.00452398, 0.00257268),
        ("kalibr/radtan_mono/*", None, "radtan", 863.728, -0.0342254, 1.11827),
        ("kalibr/equidistant_stereo/* tumvi/imu*", "cam1", "equidistant", 265.945, 0.081375, 0.00016),
        ("kalibr/radtan_mono/*-imucam kalibr/ds_3cam/*", None, "double_sphere", 509.532, -0.0342254, 0.001),
        ("openvins/rs_d455/*", None, "radtan", 416.852, 0.00252438, 0.000205442),
        ("vins_fusion/realsense_d435i/*config", "cam1", "radtan", 385.754, 0, 0.000707107),
        ("vins_fusion/euroc/*config vins_fusion/euroc/cam0_pinhole", None, "radtan", 461.159, 0, 0.000707107),
        ("vins_mono/realsense*", None, "radtan", 609.706, 0, 0.000707107),
        ("orbslam3/RealSense*", None, "radtan", 382.613, 0, 0.001),
    ],
)
def test_other_real_files(data, names, camera, model, fx, offset_s, gyro_noise):
    found = read_calibration([p for name in names.split() for p in data.glob(f"calibration/{name}.yaml")], camera)
    assert found.camera.model == model
    figures = found.camera.intrinsics[0], found.time_offset_s, found.imu_noise.gyro_noise
    assert figures == pytest.approx((fx, offset_s, gyro_noise), rel=1e-5)


@pytest.mark.parametrize("name", ["radtan_mono", "ds_3cam"])
def test_real_chains_without_an_imu_are_refused(data, name):
    with pytest.raises(InputError, match=r"camchain.yaml: no camera-to-IMU transform"):
        read_calibration(data / f"calibration/kalibr/{name}/camchain.yaml")
