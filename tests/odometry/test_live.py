"""What a robot needs: the present pose, no waiting, word of a dead sensor, and the distance to obstacles."""

import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from odometry.flights import Image, Imu, finish, push, tour

from codevio_jax import Config, EstimatorError, InputError, Odometry, Status, Trust
from codevio_jax.evaluation import align
from codevio_jax.odometry import DepthConfig, live
from codevio_jax.odometry.core import MAX_WAITING_IMAGES, Core
from codevio_jax.sensors import silence

LIVE = Config(live=True, live_map=True)


@pytest.fixture(scope="module")
def clip():
    return tour()


@pytest.fixture(scope="module")
def asked(clip):
    """A run that is asked for its pose at every IMU sample, and those poses."""
    odometry = Odometry(clip.flight.stated_calibration, Config(live_map=True))
    assert odometry.latest_pose() is None and np.isnan(odometry.distance([[0, 0, 0]])).all()
    estimates, poses = [], {}
    for sample in clip.samples():
        estimates += push(odometry, [sample])
        if isinstance(sample, Imu) and (pose := odometry.latest_pose()):
            poses[sample.time_ns] = pose
    return finish(clip, odometry, estimates), poses


@pytest.fixture(autouse=True)
def wall_clock(monkeypatch):
    """It stands still unless a test moves it, so the machine's speed decides nothing."""
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(silence, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    return clock


def settle(odometry):
    """Wait until a live estimator has nothing left to do."""
    odometry._core._estimator.after_all(lambda: None)


def push_in_step(odometry, samples):
    estimates = []
    for sample in samples:
        estimates += push(odometry, [sample])
        settle(odometry)
    return estimates


def kinds(odometry):
    return {finding.kind: finding.repaired for finding in odometry.findings}


def test_the_latest_pose_is_at_the_newest_sample_and_near_the_estimate_that_follows(asked):
    run, poses = asked
    assert all(pose.time_ns == time_ns and not pose.depth_maps for time_ns, pose in poses.items())
    pairs = [(poses[later.time_ns], later) for later in run.estimates[40:] if later.time_ns in poses]
    assert len(pairs) > 100 and all(early.image_time_ns < later.image_time_ns for early, later in pairs)
    assert np.median([np.linalg.norm(early.pose - later.pose) for early, later in pairs]) < 0.003
    assert np.median([np.linalg.norm(early.velocity - later.velocity) for early, later in pairs]) < 0.005
    assert np.median([np.trace(a.velocity_covariance) / np.trace(b.velocity_covariance) for a, b in pairs]) > 1


def test_the_velocitys_covariance_covers_its_error(clip, asked):
    estimates = asked[0].estimates[40:]
    true = clip.flight.state_at([estimate.time_ns for estimate in estimates])
    in_sigmas = [
        (estimate.velocity[2] - velocity[2]) / estimate.velocity_covariance[2, 2] ** 0.5
        for estimate, velocity in zip(estimates, true.velocity, strict=True)
    ]
    assert 0.1 < np.sqrt(np.mean(np.square(in_sigmas))) < 2


def test_distances_in_a_room_are_right_where_they_are_known(clip, asked):
    run, _ = asked
    room = clip.flight.room
    true_path = clip.flight.state_at([estimate.time_ns for estimate in run.estimates]).world_from_imu[:, :3, 3]
    world_from_room = align(true_path, run.poses()[:, :3, 3], "posyaw")
    points = np.random.default_rng(0).uniform(room.low, room.high, (10_000, 3))
    true_m = room.clearance(points)
    is_near = (true_m > 0) & (true_m < 1)
    errors_m = run.odometry.distance(world_from_room.apply(points[is_near])) - true_m[is_near]
    known = errors_m[np.isfinite(errors_m)]
    assert len(known) > 0.3 * len(errors_m) and np.mean(np.abs(known) < 0.1) > 0.9
    outside = world_from_room.apply(np.array([room.low - 1, room.high + 1, room.high + 1e9]))
    assert np.isnan(run.odometry.distance([*outside, [np.nan, 0, 0]])).all()
    assert run.odometry.distance(np.empty((0, 3))).shape == (0,)


def test_distance_says_what_it_needs(clip, asked):
    calibration = clip.flight.stated_calibration
    with pytest.raises(InputError, match="live_map=True"):
        Odometry(calibration).distance([[0, 0, 0]])
    with pytest.raises(InputError, match=r"depth\.enabled is off"):
        Odometry(calibration, Config(live_map=True, depth=DepthConfig(enabled=False)))
    for points in ([0, 0, 0], [[0, 0]], "here"):
        with pytest.raises(InputError, match=r"\(N, 3\)"):
            asked[0].odometry.distance(points)


@pytest.mark.parametrize(
    ("silent", "status", "kind"), [(Imu, Status.STALLED, "imu-silent"), (Image, Status.COASTING, "camera-silent")]
)
def test_a_sensor_that_falls_silent_shows_within_half_a_second_and_is_forgiven(clip, silent, status, kind):
    odometry = Odometry(clip.flight.stated_calibration)
    push(odometry, clip.until(2.0).samples())
    assert (odometry.status, odometry.trust) == (Status.TRACKING, Trust.GOOD)
    push(odometry, (s for s in clip.samples() if clip.within(s, 2.0, 2.5) and not isinstance(s, silent)))
    assert odometry.status == odometry.latest_pose().status == status
    assert kinds(odometry) == {kind: False} and odometry.trust == Trust.DOUBTFUL
    push(odometry, (s for s in clip.samples() if clip.within(s, 2.5, 2.7)))
    assert odometry.status != Status.STALLED and kind not in kinds(odometry)


def test_live_two_silent_sensors_show_by_the_wall_clock_and_a_gap_is_remembered(clip, wall_clock):
    odometry = Odometry(clip.flight.stated_calibration, LIVE)
    push_in_step(odometry, clip.until(0.5).samples())
    wall_clock.now_s += 0.45
    assert odometry.status == Status.STALLED and kinds(odometry) == {"imu-silent": False, "camera-silent": False}
    push_in_step(odometry, (s for s in clip.until(1.0).imu if clip.within(s, 0.5, 1.0)))
    push_in_step(odometry, (s for s in clip.samples() if clip.within(s, 1.0, 1.2)))
    assert kinds(odometry) == {"camera-silent": True}
    push_in_step(odometry, (s for s in clip.images if clip.within(s, 1.2, 1.8)))
    odometry.finish()
    assert kinds(odometry) == {"camera-silent": True, "imu-silent": False}


def test_a_live_estimator_that_keeps_up_gives_the_same_poses_and_each_at_once(clip, asked):
    """The run that it is held against was asked for its pose all the time, which so changes nothing."""
    short = clip.until(4.5)
    odometry = Odometry(clip.flight.stated_calibration, LIVE)
    estimates = push_in_step(odometry, short.samples())
    assert odometry.latest_pose().image_time_ns == short.images[-1].time_ns
    assert short.images[-1].time_ns - odometry.latest_depth().time_ns < 0.7e9
    run = finish(short, odometry, estimates)
    np.testing.assert_allclose(run.poses(), asked[0].poses()[: len(run.estimates)], atol=1e-9)
    assert len(run.depth_maps) >= 8 and not odometry.findings
    ahead = run.depth_maps[-3].world_from_camera @ [0, 0, 0.8 * np.median(run.depth_maps[-3].depth), 1]
    assert np.isfinite(odometry.distance(ahead[:3] + np.random.default_rng(0).normal(0, 0.3, (100, 3)))).any()


def test_no_call_waits_for_an_estimator_that_is_stuck_and_its_queues_are_bounded(clip, monkeypatch):
    odometry = Odometry(clip.flight.stated_calibration, LIVE)
    estimates = push_in_step(odometry, clip.until(2.0).samples())
    release = threading.Event()
    odometry._core._estimator._thread.submit(release.wait)
    try:
        estimates += push(odometry, (sample for sample in clip.samples() if clip.within(sample, 2.0, 3.0)))
        pose = odometry.latest_pose()
        assert clip.seconds(pose.time_ns) > 2.99 and clip.seconds(pose.image_time_ns) < 2.0
        speed = np.linalg.norm(clip.flight.state_at(pose.time_ns).velocity)
        assert np.linalg.norm(pose.velocity) == pytest.approx(speed, abs=0.1)
        assert odometry.latest_depth() and odometry.trust == Trust.GOOD and odometry.distance([[0, 0, 0]]).shape == (1,)
        estimates += push(odometry, (sample for sample in clip.samples() if clip.within(sample, 3.0, 99)))
        assert len(odometry._core._new_images) == MAX_WAITING_IMAGES and odometry.latest_pose().status == Status.LOST
        monkeypatch.setattr(live, "_MAX_QUEUED_SAMPLES", 1000)
        with pytest.raises(EstimatorError, match="1,000 samples behind"):
            odometry.add_imu(*clip.imu[-1]._replace(time_ns=clip.imu[-1].time_ns + 5_000_000))
    finally:
        release.set()
    finish(clip, odometry, estimates)
    assert "shed-images" in kinds(odometry) and "imu-gap" not in kinds(odometry)


def test_a_machine_of_half_the_speed_sheds_depth_then_images_and_keeps_tracking(clip, monkeypatch):
    odometry = Odometry(clip.flight.stated_calibration, replace(LIVE, live_map=False))
    samples = clip.samples()
    estimates, lags_s = [], []
    has_ended = threading.Event()
    take_image = Core._take_image

    def let_two_images_come():
        images = 0
        for sample in samples:
            estimates.extend(push(odometry, [sample]))
            if (images := images + isinstance(sample, Image)) == 2:
                return sample.time_ns
        has_ended.set()

    def take_slowly(core):
        if now_ns := let_two_images_come():
            lags_s.append((now_ns - core._images[0].stamp_ns) / 1e9)
        return take_image(core)

    monkeypatch.setattr(Core, "_take_image", take_slowly)
    odometry._core._estimator.wake(let_two_images_come)
    while not has_ended.wait(0.1):
        odometry._core._estimator.raise_error()
    settle(odometry)
    run = finish(clip, odometry, estimates)
    began_ns = {finding.kind: finding.start_ns for finding in odometry.findings}
    assert kinds(odometry) == {"shed-depth": True, "shed-images": True}
    assert began_ns["shed-depth"] < began_ns["shed-images"]
    assert max(item.time_ns for item in run.depth_maps) < began_ns["shed-depth"] + 0.1e9
    assert max(lags_s) < 1.6 and max(lags_s[-30:]) < 0.5
    assert run.statuses(2.0) == {Status.TRACKING} and run.ate_m() < 0.03


def test_an_error_on_the_live_thread_reaches_the_caller(clip, monkeypatch):
    odometry = Odometry(clip.flight.stated_calibration, LIVE)
    monkeypatch.setattr(Core, "_take_image", lambda core: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        push_in_step(odometry, clip.until(0.2).samples())
    with pytest.raises(ZeroDivisionError):
        odometry.add_imu(*clip.imu[-1])
