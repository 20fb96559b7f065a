"""What the estimator feeds back to itself: the IMU's noise, and the offset between the clocks."""

import jax
import numpy as np
import pytest

from codevio_jax.estimator import clock, imu_noise
from codevio_jax.filter.noise_states import NoiseEvidence


@pytest.mark.parametrize(("true", "taken"), [((0.8, 3.0), (1.0, 3.0)), ((0.2, 0.3), (0.3, 0.45))])
def test_the_noise_rises_to_what_the_filter_finds_and_falls_with_a_margin(true, taken):
    densities = imu_noise.Densities(plain=np.ones(6), floor=np.zeros(6))
    expected = np.array([20.0, 20.0])

    def update(_, memory):
        evidence = NoiseEvidence(found=expected * (np.array(true) / imu_noise.factors(memory)) ** 2, expected=expected)
        return imu_noise.learn(memory, densities, evidence, duration_s=0.15)

    with jax.enable_x64():
        factors = imu_noise.factors(jax.lax.fori_loop(0, 400, update, imu_noise.NOTHING_FOUND))
    assert np.asarray(factors) == pytest.approx(taken, rel=0.05)


def test_an_interval_that_the_clock_has_moved_holds_the_readings_of_its_own_span():
    edges_s = clock.cell_edges_s(np.array(0.05))
    ramp = np.repeat((edges_s[1:] + edges_s[:-1])[:, None] / 2, 6, axis=1)  # each reading is its time
    state = clock.ClockState(offsets_s=np.full(2, 0.012), lead_s=np.array(0.008))
    state, duration_s, readings = clock.cut(state, ramp, np.float64(0.05), host_offset_s=0.0)
    assert (state.lead_s, duration_s) == pytest.approx((0.012, 0.054))
    np.testing.assert_allclose(readings.mean(0), (0.008 + 0.062) / 2, atol=2e-5)
