"""The IMU's faults are named and made good as the samples arrive, and a sound IMU is left alone."""

from functools import cache

import numpy as np
import pytest

from codevio_jax.calibration import ImuNoise
from codevio_jax.sensors.imu_noise import NoiseEstimate, shown_noise
from codevio_jax.sensors.imu_stream import ImuStream
from codevio_jax.sensors.log import FindingLog
from codevio_jax.sim import Fault, Sensors, simulate_flight, spoil


@cache
def flight(seed=0, sensors=None):
    return simulate_flight(seconds=8, seed=seed, sensors=sensors or Sensors())


def streamed(imu, origin_ns):
    log = FindingLog()
    stream = ImuStream(log)
    for time_ns, gyro, accel in zip(*imu, strict=True):
        stream.add((time_ns - origin_ns) / 1e9, gyro, accel)
    stream.finish()
    return stream.history, log.findings(0)


def spoiled(*faults, of=None):
    of = of or flight()
    return streamed(spoil(of, [Fault.parse(fault) for fault in faults]).imu, of.imu.times_ns[0])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("faults", [(), ("imu-jitter",), ("vibration,size=1",), ("imu-decimated,size=4",)])
def test_a_sound_imu_has_no_findings(seed, faults):
    assert spoiled(*faults, of=flight(seed))[1] == []


def test_a_noiseless_imu_at_rest_is_not_held():
    assert spoiled(of=flight(sensors=Sensors(imu_noise=ImuNoise(0, 0, 0, 0))))[1] == []


def test_a_coarse_imu_at_rest_is_not_held():
    imu = flight().imu
    coarse = imu._replace(gyro=np.round(imu.gyro / 0.004) * 0.004, accel=np.round(imu.accel / 0.04) * 0.04)
    assert streamed(coarse, imu.times_ns[0])[1] == []


@pytest.mark.parametrize(
    "fault", ["imu-bursts,size=3", "imu-bursts,size=25", "imu-disordered,size=0.008", "imu-disordered,size=0.04"]
)
def test_stamps_are_rebuilt_to_the_true_spacing(fault):
    history, findings = spoiled(fault)
    times_s = history.around(2, 7)[0]
    assert [(finding.kind, finding.repaired) for finding in findings] == [("imu-stamps", True)]
    assert np.diff(times_s).min() > 0
    assert np.percentile(np.abs(np.diff(times_s) - 0.005), 90) < 0.0005


@pytest.mark.parametrize(
    ("fault", "kind", "end_s"),
    [
        ("imu-dropout,size=0.5,start_s=4", "imu-gap", 4.5),
        ("imu-filled,size=0.5,start_s=4", "imu-filled", 4.5),
        ("imu-held,size=7,start_s=4,seconds=1", "imu-repeats", 5),
        ("knock,start_s=4", "imu-clipped", 4),
    ],
)
def test_unknown_readings_are_named_at_their_time_and_doubted(fault, kind, end_s):
    history, findings = spoiled(fault)
    assert {finding.kind for finding in findings} == {kind}
    assert findings[0].start_ns / 1e9 == pytest.approx(4, abs=0.2)
    assert findings[0].end_ns / 1e9 == pytest.approx(end_s, abs=0.2)
    assert history.added_noise(4, 4.5).max() > 0.01
    assert history.added_noise(3, 3.9).max() == history.added_noise(6, 7).max() == 0


def test_a_shock_is_repaired_but_lasting_clipping_is_not():
    assert [finding.repaired for finding in spoiled("knock,start_s=4")[1]] == [True]
    assert [finding.repaired for finding in spoiled("vibration-clips,start_s=4")[1]] == [False]


def steady(rate, noise, quantum=1e-9, seconds=8):
    """A turntable at 200 Hz."""
    rng = np.random.default_rng(0)
    gyro = np.round(rng.normal([0, 0, rate], noise, (200 * seconds, 3)) / quantum) * quantum
    return 5_000_000 * np.arange(200 * seconds), gyro, rng.normal([0, 0, 9.81], 0.02, gyro.shape)


@pytest.mark.parametrize(
    "imu", [steady(1.5, 1e-3), steady(1.5, 3e-4), steady(0.0, 3e-4, quantum=1e-3)], ids=["turn", "quiet turn", "coarse"]
)
def test_steady_readings_are_believed(imu):
    history, findings = streamed(imu, 0)
    assert findings == []
    assert np.percentile([history.added_noise(at_s, at_s + 0.05).max() for at_s in np.arange(1, 7, 0.05)], 90) < 1e-4


def test_a_wild_reading_does_not_make_the_later_ones_look_filled():
    imu = flight().imu
    wild = 3e4 * (np.arange(len(imu.gyro)) // 60 == 10)[:, None]
    history, _ = streamed(imu._replace(gyro=imu.gyro + wild, accel=imu.accel + wild), imu.times_ns[0])
    assert history.added_noise(4, 7).max() < 0.01


def test_a_lost_burst_is_a_gap():
    imu = spoil(flight(), [Fault.parse("imu-bursts,size=20")]).imu
    kept = np.arange(len(imu.gyro)) // 20 != 40
    _, findings = streamed([values[kept] for values in imu], imu.times_ns[0])
    assert {finding.kind for finding in findings} == {"imu-stamps", "imu-gap"}


def test_a_clock_that_has_stopped_does_not_hold_samples_back_for_ever():
    stream = ImuStream(FindingLog())
    for reading in np.random.default_rng(0).normal(size=(6000, 3)):
        stream.add(0.0, reading, reading)
    assert stream.history.last_s > 0


@pytest.mark.parametrize("density", [0.02, 0.2])
def test_the_samples_show_their_noise_in_spite_of_motion(density):
    history, _ = spoiled(of=flight(sensors=Sensors(imu_noise=ImuNoise(density / 10, 0, density, 0))))
    shown = np.mean([shown_noise(history, time_s) for time_s in (4, 6, 8)], axis=0)
    np.testing.assert_allclose(shown[3:], density, rtol=0.3)
    assert np.all((shown[:3] > density / 20) & (shown[:3] < density / 9))


def test_an_overstated_density_is_not_believed():
    overstated = ImuNoise(gyro_noise=0.01, accel_noise=0.15)
    white = NoiseEstimate(spoiled()[0], overstated, floor=ImuNoise(0, 0, 0, 0)).white(1.0)
    np.testing.assert_allclose(white, np.repeat([ImuNoise().gyro_noise, ImuNoise().accel_noise], 3))


@pytest.mark.parametrize("jitter_ns", [0, 20_000])
def test_a_steady_imu_at_the_highest_rate_keeps_its_stamps(jitter_ns):
    rng = np.random.default_rng(0)
    times_ns = np.arange(3000) * 100_000 + rng.integers(-jitter_ns, jitter_ns + 1, 3000)
    gyro, accel = rng.normal([[[0, 0, 0]], [[0, 0, 9.8]]], 0.02, (2, 3000, 3))
    history, findings = streamed((times_ns, gyro, accel), 0)
    assert findings == [] and np.array_equal(history.around(-1, 1)[0], times_ns / 1e9)
