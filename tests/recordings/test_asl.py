"""Folders and zips in the ASL layout."""

import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import cv2
import numpy as np
import pytest
from recordings.made_up import CAMERA_YAML, IMU_FROM_CAMERA, IMU_YAML, START_NS, assert_same, content_of, write_asl

from codevio_jax.errors import InputError
from codevio_jax.recordings import (
    ImageSample,
    check_recording,
    has_ground_truth,
    limits,
    open_recording,
    read_asl_calibration,
    read_ground_truth,
)

TRUTH = f"#timestamp [ns],px,py,pz,qw,qx,qy,qz\n{START_NS},1,2,3,0.8,0,0.6,0\n{START_NS + 10**7},1,2,4,0.8,0,0.6,0\n"


def zipped(folder, prefix="", slash="/"):
    with zipfile.ZipFile(folder.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        for file in filter(lambda path: path.is_file(), folder.rglob("*")):
            archive.writestr((prefix + file.relative_to(folder).as_posix()).replace("/", slash), file.read_bytes())
        archive.writestr("__MACOSX/mav0/cam0/._data.csv", b"\0\5")
    return folder.with_suffix(".zip")


def add_truth(folder, name="state_groundtruth_estimate0", text=TRUTH):
    (folder / "mav0" / name).mkdir()
    (folder / "mav0" / name / "data.csv").write_text(text)


@pytest.mark.parametrize(
    "given",
    [
        str,
        lambda f: f / "mav0",
        zipped,
        lambda f: zipped(f, "flight/"),
        lambda f: zipped(f, slash="\\"),
        lambda f: zipped(f, "./"),
    ],
)
def test_every_way_to_give_a_recording(folder, content, caplog, given):
    add_truth(folder)
    path = given(folder)
    recording = open_recording(path)
    check_recording(recording)
    assert_same(content_of(recording), content)
    assert recording.name == "flight" and not caplog.text
    assert np.array_equal(recording.calibration.imu_from_camera, IMU_FROM_CAMERA)
    assert has_ground_truth(path) and read_ground_truth(path).quaternions_xyzw[0] == pytest.approx([0, 0.6, 0, 0.8])


def test_samples_come_in_time_order_with_the_imu_first(folder):
    keys = [(sample.time_ns, isinstance(sample, ImageSample)) for sample in open_recording(folder).samples()]
    assert keys == sorted(keys) and (START_NS, False) in keys and (START_NS, True) in keys


def test_start_and_end_count_from_the_first_image(folder):
    recording = open_recording(folder)
    cut = content_of(recording, 0.5, 1.0)
    for times_ns in (cut.image_times_ns, cut.imu_times_ns):
        assert (times_ns[[0, -1]] - START_NS).tolist() == [500_000_000, 1_000_000_000]
    assert (recording.image_count(0.5, 1.0), recording.image_count(1.5), recording.image_count()) == (6, 5, 20)


def test_ground_truth_is_not_touched_by_opening(folder, content, caplog):
    assert read_ground_truth(folder) is None and not has_ground_truth(folder)
    add_truth(folder, text="not a table")
    assert_same(content_of(open_recording(folder)), content)
    assert not caplog.text


@pytest.mark.parametrize("given", [str, zipped])
def test_tum_vi_keeps_its_calibration_in_dso_and_has_sixteen_bits(tmp_path, content, caplog, given):
    folder = write_asl(tmp_path / "room1", content.changed(images=[i.astype(np.uint16) * 257 for i in content.images]))
    for path in list(folder.rglob("sensor.yaml")):
        path.unlink()
    (folder / "dso/cam0").mkdir(parents=True)
    (folder / "dso/imu_config.yaml").write_text(IMU_YAML)
    (folder / "dso/camchain.yaml").write_text(
        f"cam0:\n  T_cam_imu: {np.linalg.inv(IMU_FROM_CAMERA).tolist()}\n  resolution: [64, 48]\n"
        "  intrinsics: [30, 30, 32, 24]\n  distortion_model: equidistant\n  distortion_coeffs: [0, 0, 0, 0]\n"
    )
    add_truth(folder, "mocap0")
    recording = open_recording(given(folder))
    assert_same(content_of(recording), content)
    assert (recording.calibration.camera.model, recording.calibration.imu_noise.gyro_noise) == ("equidistant", 2e-4)
    assert read_ground_truth(given(folder)).positions.tolist() == [[1, 2, 3], [1, 2, 4]] and not caplog.text


@pytest.mark.parametrize(
    "convert",
    [
        lambda i: i.astype(np.uint16) << 4,
        lambda i: i.astype(np.uint16) << 2,
        lambda i: np.dstack([i] * 3),
        lambda i: np.dstack([i] * 3 + [np.full_like(i, 255)]),
        lambda i: np.dstack([i.astype(np.uint16) << 8] * 3),
    ],
    ids=["12 bits", "10 bits", "colour", "alpha", "16-bit colour"],
)
def test_images_become_eight_bit_grey_on_one_scale(tmp_path, content, convert):
    content = content.changed(images=[content.images[0] // 40, *content.images[1:]])  # a dark one must stay dark
    write_asl(tmp_path, content.changed(images=list(map(convert, content.images))))
    assert_same(content_of(open_recording(tmp_path)), content)


@pytest.mark.parametrize(
    "row",
    [
        lambda t: f"{Decimal(t):.14E},{t}.png",
        lambda t: f"{t / 1e9!r};{t}.png".replace(".", ",", 1),
        lambda t: f"{t // 10**6}\tdata\\{t}.png",
        lambda t: f"{t}.jpg {t}",
        lambda t: f"{t / 1e9!r} {t}.png".replace(".", ",", 1),
        lambda t: f"{t}",
        None,
    ],
    ids=[
        "spreadsheet",
        "float seconds",
        "milliseconds",
        "other suffix",
        "decimal comma and space",
        "stamps alone",
        "no table",
    ],
)
def test_image_tables_as_people_save_them(folder, content, row):
    table = folder / "mav0/cam0/data.csv"
    table.unlink()
    if row:
        table.write_text("\n".join(map(row, content.image_times_ns.tolist())))
    assert_same(content_of(open_recording(folder)), content)


def test_stamps_that_were_shifted_on_purpose_win_over_file_names(folder, content):
    (folder / "mav0/cam0/data.csv").write_text("\n".join(f"{t + 2_000_000},{t}.png" for t in content.image_times_ns))
    assert np.array_equal(content_of(open_recording(folder)).image_times_ns, content.image_times_ns + 2_000_000)


def test_lost_images_are_warned_of_once_and_the_rest_are_read(folder, content, caplog):
    paths = sorted((folder / "mav0/cam0/data").iterdir())
    paths[0].unlink()
    paths[3].write_bytes(paths[3].read_bytes()[:500])
    paths[4].write_bytes(b"")
    paths[5].write_bytes(cv2.imencode(".jpg", content.images[5])[1][:-300])
    cv2.imwrite(str(paths[6]), content.images[6][:20])
    recording = open_recording(folder)
    check_recording(recording)
    content_of(recording)
    assert [i for i, image in enumerate(content_of(recording).images) if image is None] == [0, 3, 4, 5, 6]
    assert [paths[i].name in message for i, message in zip([0, 3, 4, 5, 6], caplog.messages, strict=True)] == [True] * 5


def test_gaps_absurd_readings_and_an_early_end_are_warned_of(tmp_path, content, caplog):
    kept, imu = np.r_[:100, 139:280], content.imu.copy()
    imu[10, 4] = 3e38
    content = content.changed(image_times_ns=np.delete(content.image_times_ns, np.s_[5:10]), images=content.images[5:])
    write_asl(tmp_path, content.changed(imu_times_ns=content.imu_times_ns[kept], imu=imu[kept]))
    assert len(content_of(open_recording(tmp_path)).imu) == len(kept) - 1
    for expected in ("line 12: no IMU reads", "line 102: a gap: no IMU samples in the 200 ms", "600 ms", "ends 1.29 s"):
        assert expected in caplog.text


def test_images_of_a_zip_load_on_many_threads(folder, content):
    images = [sample for sample in open_recording(zipped(folder)).samples() if isinstance(sample, ImageSample)]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(lambda image: image.load(), images * 5)), content.images * 5)


def test_no_name_leads_out_of_the_image_folder(folder, content, tmp_path):
    cv2.imwrite(str(tmp_path / "outside.png"), content.images[0])
    names = [tmp_path / "outside.png", "../../../../outside.png", "nul\0.png", "x" * 5000 + ".png"]
    (folder / "mav0/cam0/data.csv").write_text("\n".join(f"{i / 10},{name}" for i, name in enumerate(names)))
    assert content_of(open_recording(folder)).images == [None] * 4


def test_one_camera_of_a_rig(folder):
    shutil.copytree(folder / "mav0/cam0", folder / "mav0/cam1")
    (folder / "mav0/cam1/sensor.yaml").write_text(CAMERA_YAML.replace("50.0", "60.0"))
    focal_lengths = [open_recording(folder, camera=c).calibration.camera.intrinsics[0] for c in (None, "cam1", "1", 1)]
    assert focal_lengths == [50, 60, 60, 60]
    with pytest.raises(InputError, match=r"no folder 'cam2'\. Choose from: cam0, cam1"):
        open_recording(folder, camera="cam2")


def test_a_calibration_is_read_without_images(folder):
    shutil.rmtree(folder / "mav0/cam0/data")
    (folder / "mav0/cam0/data.csv").unlink()
    assert read_asl_calibration(folder).camera.width == 64


@pytest.mark.parametrize("missing", ["", "mav0/imu0", "mav0/imu0/data.csv", "mav0/cam0", "mav0/cam0/sensor.yaml"])
def test_what_is_missing_is_named(folder, missing):
    shutil.move(folder / missing, folder.parent / "elsewhere")
    with pytest.raises(InputError, match=(folder / missing).name):
        open_recording(folder)


def test_a_path_that_the_system_refuses_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="xxx"):
        open_recording(tmp_path / ("x" * 5000))


def test_a_folder_of_several_recordings_lists_them(folder):
    shutil.copytree(folder, folder.parent / "second")
    with pytest.raises(InputError, match=r"several recordings.*flight.*second"):
        open_recording(folder.parent)


def test_a_zip_that_is_cut_short_or_unpacks_too_far_is_refused(folder, monkeypatch):
    path = zipped(folder)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="over the limit"):
        patch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
        open_recording(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mav0/imu1/data.csv", b"\n" * 40_000_000)
    with pytest.raises(InputError, match="times its packed size"):
        open_recording(path)
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match="not a whole zip"):
        open_recording(path)


def test_only_the_images_that_have_colour_load_as_rgb(folder, content):
    blue_green_red = np.dstack(content.images[:3])
    cv2.imwrite(str(folder / f"mav0/cam0/data/{content.image_times_ns[0]}.png"), blue_green_red)
    images = content_of(open_recording(folder), colour=True).images
    assert np.array_equal(images[0], blue_green_red[..., ::-1]) and np.array_equal(images[1], content.images[1])
