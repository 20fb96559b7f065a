"""Rigs whose scale is easily lost: a slow hand, a walker's phone, and a creep far from the scene."""

from dataclasses import replace

import numpy as np
import pytest
from odometry.flights import render, run

from codevio_jax import Config, Trust
from codevio_jax.frontend.config import FrontendConfig
from codevio_jax.frontend.standstill import FlowMemory, stands_still, tracks_rest
from codevio_jax.frontend.view import View
from codevio_jax.sensors.imu_history import ImuHistory
from codevio_jax.sim import PRESETS, simulate_flight

NO_DEPTH = Config(depth=replace(Config().depth, enabled=False))


@pytest.mark.parametrize(("preset", "pattern"), [("handheld", "handheld"), ("phone", "walk")])
def test_the_path_has_its_true_size(preset, pattern):
    sensors = PRESETS[preset]
    camera = sensors.camera.resized(sensors.camera.width // 2, sensors.camera.height // 2)
    sensors = replace(sensors, camera=camera, image_rate_hz=15.0, exposure_s=0.0)
    flight = simulate_flight(seconds=20, pattern=pattern, sensors=sensors)
    result = run(render(flight), NO_DEPTH)
    true = flight.state_at([estimate.time_ns for estimate in result.estimates]).world_from_imu[:, :3, 3]
    assert np.linalg.norm(result.poses()[:, :3, 3].std(0)) / np.linalg.norm(true.std(0)) == pytest.approx(1, abs=0.15)
    if preset == "handheld":  # It states no distortion, and has a little.
        assert [finding.kind for finding in result.odometry.findings if finding.kind == "lens"] == []
    assert result.odometry.trust != Trust.FAILED


def resting(time_s, resting_s):
    return replace(View.empty(time_s, 1), resting_s=resting_s)


@pytest.mark.parametrize(("push", "is_still"), [(0.0, True), (0.08, False)])
def test_a_gentle_push_ends_a_rest_that_the_images_still_show(push, is_still):
    rng, imu = np.random.default_rng(0), ImuHistory()
    for time_s in np.arange(0, 4, 0.005):
        imu.append(time_s, rng.normal(0, 0.002, 3), rng.normal((push * (time_s > 3.5), 0, 9.81), 0.03))
    assert stands_still(resting(3.9, 3.9), imu, 3.9, 3.9, FrontendConfig()) == is_still


def test_the_end_of_braking_does_not_make_the_rest_after_it_a_push():
    rng, imu = np.random.default_rng(0), ImuHistory()
    for time_s in np.arange(0, 4, 0.005):
        imu.append(time_s, rng.normal(0, 0.002, 3), rng.normal((0.15 * (time_s < 1.25), 0, 9.81), 0.03))
    for time_s in np.arange(1.5, 3.9, 0.1):
        assert stands_still(resting(time_s, time_s - 1.0), imu, time_s, time_s, FrontendConfig())


def test_a_steady_creep_does_not_rest_again_and_again():
    config, memory, last, kept_s, rests_s = FrontendConfig(), FlowMemory(), resting(0.0, 0.0), 0.0, []
    for time_s in np.arange(0.05, 8, 0.05):
        flow_px = 1.8 * max(time_s - max(kept_s, 2.0), 0.0)
        memory, rests = tracks_rest(memory, last, time_s, flow_px, config)
        kept_s = kept_s if rests else time_s
        last = resting(time_s, time_s - kept_s)
        rests_s += [time_s] * bool(last.resting_s >= config.still_s)
    assert min(rests_s) < 0.6 and max(rests_s) < 3.5
