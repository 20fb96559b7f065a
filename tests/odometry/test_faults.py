"""The faults of real rigs: those that can be repaired cost little, and none is passed over in silence."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from codevio_jax import Config, InputError, Odometry, Status, Trust
from codevio_jax.evaluation import align
from codevio_jax.frontend.tracker import Tracker
from codevio_jax.odometry.inspection import inspect_samples
from codevio_jax.pipeline import estimates_by_image
from codevio_jax.recordings import ImuSample
from codevio_jax.runtime.stopwatch import Stopwatch
from codevio_jax.sim import Fault, Sensors, simulate_flight, spoil
from codevio_jax.sim.sensors import default_rig

NO_DEPTH = Config(depth=replace(Config().depth, enabled=False))


class Outcome(NamedTuple):
    odometry: Odometry
    ate_m: float

    def kinds(self, repaired):
        return {finding.kind for finding in self.odometry.findings if finding.repaired == repaired}


@cache
def rendered(pattern):
    flight = simulate_flight(
        seconds=12, pattern=pattern, sensors=Sensors(camera=default_rig().camera.resized(376, 240))
    )
    return flight, [flight.render(index)[0] for index in range(len(flight.image_times_ns))]


def deliver(*faults, pattern="tour"):
    flight, images = rendered(pattern)
    return spoil(flight, [Fault.parse(fault) for fault in faults], images=images)


def fly(delivery, config=NO_DEPTH, first_s=0.0):
    odometry = Odometry(delivery.stated_calibration, config)
    first_ns = delivery.flight.imu.times_ns[0] + round(first_s * 1e9)
    samples = (sample for sample in delivery.samples() if sample.time_ns >= first_ns - 10**8)
    estimates = [estimate for ready in estimates_by_image(odometry, samples, Stopwatch()) for estimate in ready]
    estimates = [estimate for estimate in estimates + odometry.finish() if estimate.status != Status.FINISHED]
    true_times_ns = dict(zip(delivery.image_times_ns.tolist(), delivery.image_true_times_ns, strict=True))
    true = delivery.flight.state_at([true_times_ns[e.image_time_ns] for e in estimates]).world_from_imu[:, :3, 3]
    found = np.array([estimate.pose[:3, 3] for estimate in estimates])
    return Outcome(odometry, float(np.sqrt(np.mean(np.sum((align(found, true).apply(found) - true) ** 2, axis=1)))))


@pytest.mark.parametrize("faults", [(), ("frames-dropped", "frames-jitter", "imu-jitter")])
def test_ordinary_flaws_leave_no_finding(faults):
    outcome = fly(deliver(*faults))
    assert outcome.odometry.findings == [] and outcome.odometry.trust == Trust.GOOD
    assert outcome.ate_m < 0.05


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ("imu-bursts", "imu-stamps"),
        ("imu-disordered", "imu-stamps"),
        ("imu-dropout,size=1", "imu-gap"),
        ("imu-filled,size=1", "imu-filled"),
        ("knock", "imu-clipped"),
        ("frames-repeated", "image-repeats"),
        ("camera-frozen,size=1.5", "image-repeats"),
        ("blank,size=1.5", "blind"),
        ("clock-drift,size=0.003", "clock-drift"),
    ],
)
def test_a_fault_is_named_and_repaired(fault, kind):
    outcome = fly(deliver(fault))
    assert outcome.kinds(repaired=True) == {kind} and outcome.odometry.trust == Trust.GOOD
    assert outcome.ate_m < 0.08


@pytest.mark.parametrize(
    "faults", [("noise-misstated,size=0.1", "vibration"), ("noise-misstated,size=40",), ("vibration", "imu-decimated")]
)
def test_a_moving_start_keeps_its_scale_whatever_the_noise(faults):
    assert fly(deliver(*faults), first_s=3).ate_m < 0.15


@pytest.mark.parametrize(
    ("fault", "kind", "trusts"),
    [
        ("focal-wrong", "lens", {Trust.DOUBTFUL}),
        ("rectified", "lens", {Trust.DOUBTFUL, Trust.FAILED}),
        ("vibration-clips", "imu-clipped", {Trust.DOUBTFUL}),
        ("accel-negated", "accel-axes", {Trust.FAILED}),
    ],
)
def test_a_fault_without_a_repair_is_named_and_not_trusted(fault, kind, trusts):
    outcome = fly(deliver(fault))
    assert kind in outcome.kinds(repaired=False) and outcome.odometry.trust in trusts


@pytest.mark.parametrize("config", [Config(), NO_DEPTH], ids=["depth", "no depth"])
def test_a_camera_that_only_turns_holds_its_position(config):
    outcome = fly(deliver(pattern="look-around"), config)
    assert outcome.ate_m < 0.05 and outcome.odometry.trust == Trust.GOOD


def test_inspection_finds_the_faults_without_a_filter():
    delivery = deliver("accel-swapped", "imu-bursts", "camera-frozen,size=1,start_s=10")
    findings = {
        finding.kind: finding for finding in inspect_samples(delivery.stated_calibration, delivery.samples())[1]
    }
    assert findings.keys() == {"accel-axes", "imu-stamps", "image-repeats"}
    assert findings["accel-axes"].detail.endswith("--accel-axes=x,z,y")


def test_times_in_messages_count_from_the_first_image(caplog):
    delivery = deliver()
    odometry = Odometry(delivery.stated_calibration, NO_DEPTH)
    first_ns = int(delivery.image_times_ns[0])
    odometry.add_imu(first_ns - 20 * 10**9, delivery.imu.gyro[0], delivery.imu.accel[0])
    for sample in delivery.samples():
        elapsed_s = (sample.time_ns - first_ns) / 1e9
        if isinstance(sample, ImuSample):
            odometry.add_imu(sample.time_ns, sample.gyro + 4.0 * (4 < elapsed_s < 4.3), sample.accel)
        elif elapsed_s < 6:
            odometry.add_image(sample.time_ns, sample.load())
    assert "Lost at 4." in caplog.text or "Lost at 5." in caplog.text
    assert "lost" in {finding.kind for finding in odometry.findings} and odometry.trust != Trust.GOOD


def test_no_corner_is_tracked_under_the_mask():
    flight, images = rendered("tour")
    camera = flight.calibration.camera
    mask = np.zeros((camera.height, camera.width), bool)
    mask[:, : camera.width // 2] = True
    tracker = Tracker(camera, 200, Config().frontend, mask)
    for index in range(60, 90):
        view = tracker.track(index / 20, images[index], np.eye(3))
        assert view.track_count > 20 and view.pixels[view.ids >= 0, 0].min() > camera.width // 2
    with pytest.raises(InputError, match="mask has shape"):
        Odometry(replace(flight.calibration, mask=mask[1:]), NO_DEPTH)
