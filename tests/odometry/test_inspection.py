"""What shows without the filter, on a real flight whose tracks and IMU are then spoiled."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from initialize.windows import history

from codevio_jax import Config, open_recording
from codevio_jax.findings import weighed
from codevio_jax.frontend.recent import RecentImages
from codevio_jax.frontend.tracker import Tracker
from codevio_jax.frontend.view import TrackedImage
from codevio_jax.odometry import inspection
from codevio_jax.odometry.inspection import Inspector
from codevio_jax.recordings import ImageSample, ImuSample
from codevio_jax.sensors.imu_noise import NoiseEstimate
from codevio_jax.sensors.log import FindingLog
from codevio_jax.sync.axes import CHOICE_COUNT, choice_text


@pytest.fixture(scope="module")
def findings_with(data):
    recording = open_recording(data / "euroc/MH_05_flight")
    config = Config()
    tracker = Tracker(recording.calibration.camera, config.filter.tracks, config.frontend)
    calibration = replace(recording.calibration, camera=tracker.camera)
    samples = list(recording.samples(-1.0, 16.0))
    origin_ns = samples[0].time_ns
    rows = np.array([[(s.time_ns - origin_ns) / 1e9, *s.gyro, *s.accel] for s in samples if isinstance(s, ImuSample)])
    views = [
        tracker.track((sample.time_ns - origin_ns) / 1e9, tracker.shrink(sample.load()), np.eye(3))
        for sample in samples
        if isinstance(sample, ImageSample)
    ]

    def inspected(gyro=1.0, accel=1.0, views_from=lambda views: views):
        imu = history(rows[:, 0], rows[:, 1:4] * gyro, rows[:, 4:] * accel)
        log, recent = FindingLog(), RecentImages(3.0)
        noise = NoiseEstimate(imu, calibration.imu_noise, floor=config.min_imu_noise)
        inspector = Inspector(imu, noise, recent, log, config.start.max_time_offset_s)
        for view in views_from(views):
            recent.add(TrackedImage(None, view))
            inspector.see(view, calibration)
        return weighed(log.findings(0))

    return inspected


def test_a_sound_flight_has_no_finding_nor_has_a_gain_that_the_filter_follows(findings_with):
    assert findings_with() == findings_with(accel=1.04) == []


@pytest.mark.parametrize("gain", [0.5, 1.2, 2.0])
def test_a_wrong_gain_is_the_first_finding(findings_with, gain):
    first = findings_with(accel=gain)[0]
    assert (first.kind, first.repaired) == ("accel-gain", False)
    assert float(first.detail.split()[3]) == pytest.approx(gain, rel=0.02)


def test_a_left_handed_imu_is_not_blamed_on_its_accelerometer_or_the_transform(findings_with):
    assert [finding.kind for finding in findings_with(gyro=[1, -1, 1], accel=[1, -1, 1])] == ["mirrored"]


def test_a_frame_that_is_lost_under_even_stamps_is_found(findings_with):
    def one_lost(views):
        later = [replace(view, time_s=earlier.time_s) for earlier, view in pairwise(views[180:])]
        return views[:180] + later

    (finding,) = findings_with(views_from=one_lost)
    assert finding.kind == "clock-jump" and finding.start_ns < 10e9 < finding.end_ns
    assert float(finding.detail.split()[4]) == pytest.approx(50, abs=10)


@pytest.mark.parametrize(("tied", "chosen"), [("-x,-y,-z", "-x,-y,-z"), ("x,y,-z", None)])
def test_of_two_sets_of_axes_that_fit_alike_only_ios_signs_are_taken(data, monkeypatch, tied, chosen):
    costs = np.array([0.0 if choice_text(choice) in (tied, "-x,y,-z") else 9.0 for choice in range(CHOICE_COUNT)])
    monkeypatch.setattr(inspection, "clear_axes_costs", lambda *_: costs)
    recording = open_recording(data / "euroc/MH_05_flight")
    assert inspection.clear_accel_axes(recording.calibration, recording.samples(-1.0, 5.0)) == chosen
