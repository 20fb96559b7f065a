"""What goes wrong with an IMU's readings and stamps. `faults.KINDS` says what each one's size means."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from codevio_jax.calibration import GRAVITY
from codevio_jax.sim.delivery import Delivery, Onset, first_of_each_run
from codevio_jax.sim.sensors import scaled_noise

_LOWEST_VIBRATION_HZ = 15.0
_RESONANCES = 3
_RESONANCE_WIDTH = 0.04  # as a share of the band
_RESONANCE_GAIN = 5.0
_GYRO_PER_ACCEL_VIBRATION = 0.04  # rad / s for each m / s^2, as on a small drone
_DRONE_VIBRATION = 0.7  # m / s^2
_BURST_SPACING_NS = 30_000
_EARLY_SHARE = 0.05
_REPEATED_SHARE = 0.02
_KNOCK_S = 0.02
_REBOUND_LENGTHS = 5
_KNOCKED_RANGE = 4 * GRAVITY
_TONE_HZ = 73.0
_SHAKEN_RANGE = 2 * GRAVITY


def vibrate(delivery: Delivery, onset: Onset) -> Delivery:
    """Noise from 15 Hz up to half the sampling rate, with a few resonances. It is too fine to show in an image."""
    rows = onset.covers(delivery.imu_true_times_ns)
    count = max(len(rows), 64)
    hz = np.fft.rfftfreq(count, 1 / delivery.flight.sensors.imu_rate_hz)
    lowest_hz = min(_LOWEST_VIBRATION_HZ, hz[-1] / 2)
    resonances_hz = onset.rng.uniform(lowest_hz, hz[-1], _RESONANCES)
    detuning = (hz[:, None] - resonances_hz) / (_RESONANCE_WIDTH * hz[-1])
    gain = (hz >= lowest_hz) * (1 + _RESONANCE_GAIN * np.sum(1 / (1 + detuning**2), axis=1))
    shaking = np.fft.irfft(gain * np.fft.rfft(onset.rng.standard_normal((6, count))), count).T
    shaking *= onset.size / shaking.std(axis=0)
    gyro = delivery.imu.gyro.copy()
    accel = delivery.imu.accel.copy()
    gyro_shaking, accel_shaking = np.split(shaking[: len(rows)], 2, axis=1)
    gyro[rows] += _GYRO_PER_ACCEL_VIBRATION * gyro_shaking
    accel[rows] += accel_shaking
    return _with_imu(delivery, gyro=gyro, accel=accel)


def decimate(delivery: Delivery, onset: Onset) -> Delivery:
    """Samples are left out without averaging, so a drone's vibration folds down among the motion's frequencies."""
    rows = onset.covers(delivery.imu_true_times_ns)
    shaken = vibrate(delivery, replace(onset, size=_DRONE_VIBRATION))
    return _without(shaken, np.setdiff1d(rows, rows[:: int(onset.size)]))


def stamp_in_bursts(delivery: Delivery, onset: Onset) -> Delivery:
    """Samples wait in a buffer, and are stamped as they are read from it."""
    rows = onset.covers(delivery.imu_true_times_ns)
    length = int(onset.size)
    places = np.arange(len(rows)) % length
    lasts = rows[np.minimum(np.arange(len(rows)) - places + length, len(rows)) - 1]
    stamps_ns = delivery.imu.times_ns.copy()
    arrivals_ns = delivery.imu_arrivals_ns.copy()
    stamps_ns[rows] = stamps_ns[lasts] + places * _BURST_SPACING_NS
    arrivals_ns[rows] = arrivals_ns[lasts]
    return replace(_with_imu(delivery, times_ns=stamps_ns), imu_arrivals_ns=arrivals_ns)


def jitter_stamps(delivery: Delivery, onset: Onset) -> Delivery:
    """The sensor runs steadily, and the host stamps its samples a little early or late."""
    return _with_imu(delivery, times_ns=onset.jittered(delivery.imu.times_ns, delivery.imu_true_times_ns))


def disorder_stamps(delivery: Delivery, onset: Onset) -> Delivery:
    """Some stamps are early, and some repeat the one before. The readings keep their order."""
    rows = onset.covers(delivery.imu_true_times_ns)[1:]
    draws = onset.rng.random(len(rows))
    early = rows[draws < _EARLY_SHARE]
    repeated = rows[draws > 1 - _REPEATED_SHARE]
    stamps_ns = delivery.imu.times_ns.copy()
    stamps_ns[early] -= round(onset.size * 1e9)
    stamps_ns[repeated] = stamps_ns[repeated - 1]
    return _with_imu(delivery, times_ns=stamps_ns)


def hold(delivery: Delivery, onset: Onset) -> Delivery:
    """A slow sensor is polled fast."""
    rows = onset.covers(delivery.imu_true_times_ns)
    sources = np.arange(len(delivery.imu_true_times_ns))
    sources[rows] = first_of_each_run(rows, int(onset.size))
    return _with_imu(delivery, gyro=delivery.imu.gyro[sources], accel=delivery.imu.accel[sources])


def drop_out(delivery: Delivery, onset: Onset) -> Delivery:
    """No samples come."""
    return _without(delivery, _inner_rows(delivery, onset))


def fill_with_a_line(delivery: Delivery, onset: Onset) -> Delivery:
    """A dropout that a driver or a converter hides."""
    left = drop_out(delivery, onset)
    times_ns = delivery.imu_true_times_ns
    known_ns = left.imu_true_times_ns - times_ns[0]
    wanted_ns = times_ns - times_ns[0]

    def filled(readings: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(wanted_ns, known_ns, axis) for axis in readings.T])

    return _with_imu(delivery, gyro=filled(left.imu.gyro), accel=filled(left.imu.accel))


def knock(delivery: Delivery, onset: Onset) -> Delivery:
    """A blow along one axis, and a rebound that would cancel its change of velocity if neither were clipped."""
    first = int(np.searchsorted(delivery.imu_true_times_ns, onset.start_ns))
    length = max(round(_KNOCK_S * delivery.flight.sensors.imu_rate_hz), 1)
    shape = np.repeat([1, -1 / _REBOUND_LENGTHS], [length, _REBOUND_LENGTHS * length])
    accel = delivery.imu.accel.copy()
    struck = accel[first : first + len(shape), onset.rng.integers(3)]
    struck += onset.size * GRAVITY * shape[: len(struck)]
    return _with_imu(delivery, accel=accel.clip(-_KNOCKED_RANGE, _KNOCKED_RANGE))


def vibrate_and_clip(delivery: Delivery, onset: Onset) -> Delivery:
    """One tone along the axis that bears gravity, which therefore clips on one side first."""
    rows = onset.covers(delivery.imu_true_times_ns)
    accel = delivery.imu.accel.copy()
    upright = np.abs(accel.mean(axis=0)).argmax()
    phases = 2 * np.pi * _TONE_HZ * onset.elapsed_s(delivery.imu_true_times_ns[rows])
    accel[rows, upright] += onset.size * GRAVITY * np.sin(phases)
    return _with_imu(delivery, accel=accel.clip(-_SHAKEN_RANGE, _SHAKEN_RANGE))


def negate_accel(delivery: Delivery, onset: Onset) -> Delivery:
    accel = delivery.imu.accel.copy()
    accel[onset.covers(delivery.imu_true_times_ns), : int(onset.size)] *= -1
    return _with_imu(delivery, accel=accel)


def swap_accel(delivery: Delivery, onset: Onset) -> Delivery:
    rows = onset.covers(delivery.imu_true_times_ns)
    accel = delivery.imu.accel.copy()
    order = list(permutations(range(3)))[int(onset.size)]
    accel[rows] = accel[rows][:, order]
    return _with_imu(delivery, accel=accel)


def misstate_noise(delivery: Delivery, onset: Onset) -> Delivery:
    stated = delivery.stated_calibration
    noise = scaled_noise(stated.imu_noise, onset.size)
    return replace(delivery, stated_calibration=replace(stated, imu_noise=noise))


def _inner_rows(delivery: Delivery, onset: Onset) -> np.ndarray:
    """The samples in the stretch, but for the flight's first and last: a dropout has two ends."""
    return onset.covers(delivery.imu_true_times_ns[1:-1]) + 1


def _with_imu(delivery: Delivery, **columns: np.ndarray) -> Delivery:
    return replace(delivery, imu=delivery.imu._replace(**columns))


def _without(delivery: Delivery, rows: np.ndarray) -> Delivery:
    kept = np.delete(np.arange(len(delivery.imu_true_times_ns)), rows)
    return replace(
        delivery,
        imu=delivery.imu.take(kept),
        imu_true_times_ns=delivery.imu_true_times_ns[kept],
        imu_arrivals_ns=delivery.imu_arrivals_ns[kept],
    )
