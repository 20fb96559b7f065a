import numpy as np
import pytest

from codevio_jax.sensors.imu_history import ImuHistory

SLOPES = np.arange(1.0, 7.0)


def history(times_s, readings=None, **options):
    """By default, readings that rise steadily."""
    imu = ImuHistory(**options)
    for time_s, reading in zip(times_s, np.outer(times_s, SLOPES) if readings is None else readings, strict=True):
        imu.append(time_s, reading[:3], reading[3:])
    return imu


def test_the_mean_of_a_ramp_is_its_middle_however_samples_and_edges_fall():
    rng = np.random.default_rng(0)
    times_s = np.cumsum(rng.uniform(0.001, 0.01, 200))
    edges_s = np.sort([times_s[0], times_s[50], times_s[-1], *rng.uniform(times_s[0], times_s[-1], 300)])
    middles_s = (edges_s[1:] + edges_s[:-1]) / 2
    np.testing.assert_allclose(history(times_s).means(edges_s), np.outer(middles_s, SLOPES), atol=1e-8)


def test_coarse_steps_lose_nothing_of_a_fast_imu():
    times_s, readings = np.arange(1001) / 1000, np.random.default_rng(0).normal(size=(1001, 6))
    means = history(times_s, readings).means(np.linspace(0, 1, 8))
    np.testing.assert_allclose(means.mean(0), np.trapezoid(readings, times_s, axis=0), atol=1e-12)


def test_readings_hold_beyond_the_ends():
    imu = history([1.0, 2.0])
    np.testing.assert_allclose(imu.means(np.array([-5.0, 1.0, 2.0, 9.0])), np.outer([1.0, 1.5, 2.0], SLOPES))
    np.testing.assert_allclose(imu.means(np.array([3.0, 4.0])), [2 * SLOPES])
    np.testing.assert_allclose(history([1.0]).means(np.array([0.0, 2.0])), [SLOPES])


def test_later_samples_change_no_earlier_mean():
    times_s, readings = np.arange(200) / 200, np.random.default_rng(0).normal(size=(200, 6))
    edges_s = np.linspace(0.1013, 0.4987, 9)
    early, late = history(times_s[:101], readings[:101]), history(times_s, readings)
    np.testing.assert_array_equal(early.means(edges_s), late.means(edges_s))


def test_a_long_run_keeps_only_the_newest_samples():
    imu = history(np.arange(1000.0), capacity=64)
    assert imu.last_s == 999
    assert 1000 - 64 <= imu.first_s <= 1000 - 32
    np.testing.assert_allclose(imu.means(np.array([970.0, 999.0])), [984.5 * SLOPES])


def test_an_empty_history_covers_no_time():
    assert ImuHistory().first_s > ImuHistory().last_s


@pytest.mark.parametrize("rate_hz", [100, 200, 1000])
def test_a_steady_rate_leaves_no_doubt(rate_hz):
    assert history(np.arange(2 * rate_hz) / rate_hz).added_noise(1.5, 1.55) == pytest.approx(0, abs=1e-9)


def test_the_added_noise_grows_through_a_dropout_and_ends_with_it():
    imu = history(np.r_[np.arange(201), np.arange(260, 400)] / 200)
    before, early, middle, late, after = (
        imu.added_noise(at_s, at_s + 0.05)[0] for at_s in (0.9, 0.98, 1.1, 1.28, 1.35)
    )
    assert before == after == 0 < early < middle < late
    assert imu.added_noise(2.45, 2.495)[0] > late  # the IMU has ended


@pytest.mark.parametrize("gap_s", [0.1, 0.3])
def test_the_noise_over_a_dropout_covers_the_motion_that_it_hid(gap_s):
    """A hand-held sway at 1 Hz, whose peak falls in the dropout."""
    times_s, amplitudes = np.arange(601) / 200, np.repeat([0.5, 2.0], 3)
    readings, edges_s = np.outer(np.cos(2 * np.pi * times_s), amplitudes), np.array([2 - gap_s / 2, 2 + gap_s / 2])
    arrived = np.abs(times_s - 2) > gap_s / 2 - 1e-9
    imu = history(times_s[arrived], readings[arrived])
    missed = np.abs(imu.means(edges_s) - history(times_s, readings).means(edges_s))[0, ::3] * gap_s
    sigmas = imu.added_noise(*edges_s)[::3] * gap_s**0.5
    assert np.all((missed < 3 * sigmas) & (missed > sigmas / 20))


def test_a_wild_reading_spoils_no_later_mean():
    imu = ImuHistory()
    for index in range(100):
        imu.append(index / 100, (1e30 if index == 10 else 0.25,) * 3, (0.0, 0.0, 9.81))
    np.testing.assert_allclose(imu.means(np.array([0.5, 0.501]))[0], [0.25, 0.25, 0.25, 0, 0, 9.81], atol=1e-6)
