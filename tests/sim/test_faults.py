"""Each fault does what its name says, at its size and time, and nothing else."""

import json
from dataclasses import astuple, replace

import cv2
import numpy as np
import pytest
from scipy.signal import welch

from codevio_jax.calibration import GRAVITY, Camera
from codevio_jax.cli import main
from codevio_jax.errors import InputError
from codevio_jax.recordings import ImageSample, ImuSample, read_asl_calibration, read_ground_truth
from codevio_jax.sim import Fault, Sensors, simulate_flight, spoil, write_recording
from codevio_jax.sim.faults import KINDS
from codevio_jax.sim.sensors import default_rig

SMALL = Sensors(camera=default_rig().camera.resized(188, 120), image_rate_hz=10)


@pytest.fixture(scope="module")
def flight():
    return simulate_flight(seconds=10, sensors=SMALL)


@pytest.fixture(scope="module")
def images(flight):
    images = np.array([flight.render(index)[0] for index in range(len(flight.image_times_ns))])
    for array in (images, *flight.imu, flight.image_times_ns):
        array.flags.writeable = False  # no fault may change the flight
    return images


@pytest.fixture
def spoiled(flight, images):
    return lambda *texts: spoil(flight, map(Fault.parse, texts), images=images)


def seconds(flight, times_ns):
    return (times_ns - flight.capture_times_ns[0]) / 1e9


def contents(delivery):
    """Everything that an estimator is given, as (seconds, bytes) in the order of arrival."""
    for sample in delivery.samples():
        values = sample.load() if isinstance(sample, ImageSample) else np.r_[sample.gyro, sample.accel]
        yield sample.time_ns, values.tobytes()


def test_without_faults_the_flight_is_handed_over_as_it_is(flight, spoiled):
    assert list(contents(spoiled())) == list(contents(flight))


@pytest.mark.parametrize("kind", [name for name, kind in KINDS.items() if kind.timing != "calibration"])
def test_a_fault_sets_in_at_its_time_and_is_repeatable(flight, spoiled, kind):
    sound, faulty = list(contents(spoiled())), list(contents(spoiled(f"{kind},start_s=4")))
    first_ns = next(one[0] for one, other in zip(sound, faulty, strict=False) if one != other)
    assert 4 <= seconds(flight, first_ns) < (5.5 if kind == "frames-dropped" else 4.4)
    assert faulty == list(contents(spoiled(f"{kind},start_s=4")))


@pytest.mark.parametrize("kind", [name for name, kind in KINDS.items() if kind.timing in ("lasting", "step")])
def test_a_fault_ends_when_it_is_told_to(flight, spoiled, kind):
    sound, faulty = (list(contents(one)) for one in (spoiled(), spoiled(f"{kind},start_s=2,seconds=3")))
    assert (sound[-1000:] == faulty[-1000:]) == (kind != "clock-drift")  # a clock keeps what it has gained


def test_vibration_has_its_size_and_aliases_when_samples_are_left_out(flight, spoiled):
    def slow_density(delivery, rate_hz):
        shaking = delivery.imu.accel - flight.imu.accel[:: 200 // rate_hz]
        hz, power = welch(shaking, rate_hz, axis=0)
        return np.sqrt(power[(hz > 1) & (hz < 10)].mean())

    assert (spoiled("vibration,size=2").imu.accel - flight.imu.accel).std(axis=0) == pytest.approx([2, 2, 2])
    assert slow_density(spoiled("vibration"), 200) < 1e-3
    assert slow_density(spoiled("imu-decimated,size=4"), 50) > 0.05


def test_a_burst_is_stamped_and_handed_over_when_its_last_sample_is_due(flight, spoiled):
    delivery = spoiled("imu-bursts,size=40")
    periods_ms = np.diff(delivery.imu.times_ns[:2000]) / 1e6
    assert np.sum(periods_ms > 190) == 49 and np.sum(periods_ms < 0.1) == 1950
    assert [type(sample) for sample in delivery.samples()][:43] == [ImageSample] * 2 + [ImuSample] * 40 + [ImageSample]
    np.testing.assert_array_equal(delivery.imu.accel, flight.imu.accel)


def test_disordered_stamps_go_back_and_repeat_while_the_readings_keep_their_order(flight, spoiled):
    imu = [sample for sample in spoiled("imu-disordered,size=0.02").samples() if isinstance(sample, ImuSample)]
    periods_ns = np.diff([sample.time_ns for sample in imu])
    assert np.sum(periods_ns == -15_000_000) > 60 and np.sum(periods_ns == 0) > 20
    np.testing.assert_array_equal([sample.gyro for sample in imu], flight.imu.gyro)


def test_held_readings_and_repeated_pictures(flight, images, spoiled):
    delivery = spoiled("imu-held,size=5", "frames-repeated,size=3")
    np.testing.assert_array_equal(delivery.imu.gyro[5:11], flight.imu.gyro[[5, 5, 5, 5, 5, 10]])
    np.testing.assert_array_equal([delivery.image(index) for index in range(3, 7)], images[[3, 3, 3, 6]])
    frozen = spoiled("camera-frozen,size=2,start_s=3")
    np.testing.assert_array_equal([frozen.image(index) for index in (29, 30, 49, 50)], images[[29, 30, 30, 50]])


def test_the_frames_that_are_not_dropped_keep_their_stamps_and_pictures(flight, spoiled):
    delivery = spoiled("frames-dropped,size=0.3")
    assert 55 < len(delivery.image_times_ns) < 85
    assert set(contents(delivery)) < set(contents(flight))
    np.testing.assert_array_equal(delivery.image_true_times_ns, delivery.image_times_ns)


def test_jitter_has_its_size_and_keeps_the_stamps_rising(flight, spoiled):
    delivery = spoiled("imu-jitter,size=0.0004", "frames-jitter,size=0.002")
    assert (delivery.imu.times_ns - flight.imu.times_ns).std() == pytest.approx(4e5, rel=0.05)
    assert (delivery.image_times_ns - flight.image_times_ns).std() == pytest.approx(2e6, rel=0.2)
    wild = spoiled("imu-jitter,size=1", "frames-jitter,size=1")
    assert np.diff(wild.imu.times_ns).min() > 0 and np.diff(wild.image_times_ns).min() > 0


def test_a_dropout_is_a_gap_or_a_line(flight, spoiled):
    assert np.diff(spoiled("imu-dropout,size=1.5").imu.times_ns).max() == 1_505_000_000
    filled = spoiled("imu-filled,size=1.5").imu
    np.testing.assert_array_equal(filled.times_ns, flight.imu.times_ns)
    bends = np.abs(np.diff(np.hstack([filled.gyro, filled.accel]), 2, axis=0)).max(axis=1)
    assert np.sum(bends < 1e-9) == 300


def test_only_clipping_makes_a_knock_or_a_tone_change_the_velocity(flight, spoiled):
    def gained_m_s(text):
        return np.linalg.norm((spoiled(text).imu.accel - flight.imu.accel).sum(axis=0) / 200)

    assert gained_m_s("knock,size=2") < 1e-9 and gained_m_s("knock") > 1.5
    assert gained_m_s("vibration-clips,size=0.5") < 0.05 and gained_m_s("vibration-clips") > 5
    assert np.abs(spoiled("knock").imu.accel).max() == 4 * GRAVITY
    assert np.abs(spoiled("vibration-clips").imu.accel).max() == 2 * GRAVITY


def test_accelerometer_axes(flight, spoiled):
    np.testing.assert_array_equal(spoiled("accel-negated").imu.accel, -flight.imu.accel)
    np.testing.assert_array_equal(spoiled("accel-negated,size=1").imu.accel, flight.imu.accel * [-1, 1, 1])
    np.testing.assert_array_equal(spoiled("accel-swapped,size=3").imu.accel, flight.imu.accel[:, [1, 2, 0]])


def test_a_misstated_calibration_leaves_the_samples_alone(flight, spoiled):
    delivery, true = spoiled("noise-misstated,size=40", "focal-wrong,size=0.5"), flight.calibration
    assert astuple(delivery.stated_calibration.imu_noise) == pytest.approx(40 * np.array(astuple(true.imu_noise)))
    assert delivery.stated_calibration.camera.intrinsics[:3] == (57.5, 57.375, true.camera.intrinsics[2])
    assert list(contents(delivery)) == list(contents(spoiled()))


def test_a_blank_stretch_has_no_corners_and_no_two_images_alike(spoiled):
    delivery, detector = spoiled("blank,size=2,start_s=3"), cv2.FastFeatureDetector_create(15)
    assert [index for index in range(100) if not detector.detect(delivery.image(index))] == list(range(30, 50))
    assert not np.array_equal(delivery.image(30), delivery.image(31))


def test_clocks(flight, spoiled):
    gained_ns = spoiled("clock-drift,size=0.003,start_s=4").image_times_ns - flight.image_times_ns
    assert gained_ns[[40, 90]].tolist() == [0, 15_000_000]
    stepped = spoiled("clock-step,size=-0.5,start_s=4")
    assert np.diff(stepped.imu.times_ns).min() == -495_000_000
    assert np.diff(stepped.image_times_ns).min() == pytest.approx(-400_000_000, abs=1)
    assert len(set(stepped.image_times_ns)) == 100


def test_rectified_images_are_those_of_a_pinhole(flight, images, spoiled):
    pinhole = Camera.pinhole(188, 120, *SMALL.camera.intrinsics[:4])
    _, expected = simulate_flight(seconds=10, sensors=replace(SMALL, camera=pinhole)).render(50)
    delivery, raw = spoiled("rectified"), flight.render(50)[1]
    assert np.mean(np.abs(delivery.retouched(50, raw) / expected - 1)) < 0.2 * np.mean(np.abs(raw / expected - 1))
    fx, fy, cx, cy, *distortion = SMALL.camera.intrinsics
    by_opencv = cv2.undistort(images[50], np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), np.array(distortion))
    assert cv2.absdiff(delivery.image(50), by_opencv).mean() < 0.3
    assert delivery.stated_calibration.camera == SMALL.camera


def test_random_faults_are_seeded_cover_every_kind_and_can_be_piled_up(flight, images):
    faults = [Fault.random(seed, 10) for seed in range(150)]
    assert faults == [Fault.parse(str(Fault.random(seed, 10))) for seed in range(150)]
    assert {fault.kind for fault in faults} == set(KINDS) and len(set(faults)) > 110
    for first in range(0, 150, 3):
        delivery = spoil(flight, faults[first : first + 3], images=images)
        assert len(list(delivery.samples())) == len(delivery.imu.times_ns) + len(delivery.image_times_ns)
        assert np.isfinite(delivery.imu.accel).all() and delivery.image(-30).shape == (120, 188)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("knok", "Choose from vibration"),
        ("knock,20", "Cannot read"),
        ("knock,force=20", "Cannot read"),
        ("knock,size=nan", "from -1000 to 1000"),
        ("imu-held,size=2.5", "whole number"),
        ("blank,seconds=2", "size is its length"),
        ("focal-wrong,start_s=1", "takes no"),
        ("knock,start_s=-1", "not negative"),
        ("knock,start_s=13", "starts after"),
    ],
)
def test_a_bad_fault_is_named_before_anything_is_written(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        write_recording(tmp_path / "out", faults=[Fault.parse(text)])
    assert not (tmp_path / "out").exists()


def test_the_files_hold_what_is_handed_over_in_memory_and_the_truth_stays_true(tmp_path):
    texts = ["imu-bursts", "imu-dropout,size=0.2", "frames-repeated", "clock-step", "rectified", "focal-wrong"]
    texts += ["frames-dropped", "frames-jitter"]
    faults, root = [Fault.parse(text) for text in texts], tmp_path / "mav0"
    flight = write_recording(tmp_path, seconds=2, sensors=SMALL, faults=faults)
    delivery = spoil(flight, faults)
    imu = np.loadtxt(root / "imu0/data.csv", str, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(imu[:, 0].astype(np.int64), delivery.imu.times_ns)
    np.testing.assert_allclose(imu[:, 4:].astype(float), delivery.imu.accel, atol=1e-9)
    listed = np.loadtxt(root / "cam0/data.csv", str, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(listed[:, 0].astype(np.int64), delivery.image_times_ns)
    for index, name in enumerate(listed[:, 1]):
        np.testing.assert_array_equal(cv2.imread(str(root / "cam0/data" / name), 0), delivery.image(index))
    assert read_asl_calibration(tmp_path).camera == delivery.stated_calibration.camera
    np.testing.assert_array_equal(read_ground_truth(tmp_path).times_ns, flight.imu.times_ns)
    assert [Fault(**fields) for fields in json.loads((tmp_path / "simulation.json").read_text())["faults"]] == faults


def test_the_command_takes_faults_and_its_help_lists_them(tmp_path, capsys):
    options = ["--seconds", "0.5", "--image-rate-hz", "6", "--pattern", "hover", "--readout-s", "0.02"]
    assert main(["simulate", "--out", str(tmp_path), *options, "--fault", "knock,size=-9", "--fault", "random"]) == 0
    assert "Fault: knock,size=-9\nFault: " in capsys.readouterr().out
    manifest = json.loads((tmp_path / "simulation.json").read_text())
    assert (manifest["pattern"], manifest["sensors"]["readout_s"], len(manifest["faults"])) == ("hover", 0.02, 2)
    with pytest.raises(SystemExit):
        main(["simulate", "--help"])
    shown = "".join(letter for letter in capsys.readouterr().out if letter.isalpha())
    assert [kind for kind in KINDS if kind.replace("-", "") not in shown] == []
