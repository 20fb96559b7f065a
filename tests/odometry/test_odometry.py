"""The push interface: what it gives, what it refuses, and what must not change its results."""

import gc
import multiprocessing
import tracemalloc
from dataclasses import replace
from itertools import pairwise

import cv2
import jax
import numpy as np
import pytest
from odometry.flights import Image, finish, push, run, tour

from codevio_jax import Config, EstimatorError, InputError, Odometry, Status
from codevio_jax.filter import FilterConfig
from codevio_jax.odometry import DepthConfig
from codevio_jax.runtime.schedule import MAX_LOOKAHEAD

SECONDS = 4.5


@pytest.fixture(scope="module")
def clip():
    return tour("clean", SECONDS)


@pytest.fixture(scope="module")
def plain(clip):
    return run(clip)


def assert_same(found, expected, tolerance=0.0):
    assert [estimate.time_ns for estimate in found.estimates] == [estimate.time_ns for estimate in expected.estimates]
    np.testing.assert_allclose(found.poses(), expected.poses(), rtol=0, atol=tolerance)
    for one, other in zip(found.depth_maps, expected.depth_maps, strict=True):
        np.testing.assert_allclose(one.depth_updated_code, other.depth_updated_code, rtol=10 * tolerance)
        # The refinement reads nearest pixels, so the least change of a pose flips some of its matches.
        assert np.mean(np.abs(one.depth - other.depth)) <= 10 * tolerance * np.mean(other.depth)


def test_every_image_from_the_start_gets_one_sound_estimate(clip, plain):
    stamps_ns = [estimate.image_time_ns for estimate in plain.estimates]
    assert stamps_ns == [image.time_ns for image in clip.images[-len(stamps_ns) :]]
    assert clip.seconds(stamps_ns[0]) < 0.5 and plain.ate_m() < 0.03
    assert plain.statuses(0.8, 1.0) == {Status.STILL} and plain.statuses(2.0) == {Status.TRACKING}
    assert plain.event_kinds() == ["waiting", "start", "stand-still", "moving"]
    for estimate in plain.estimates:
        np.testing.assert_allclose(estimate.pose[:3, :3] @ estimate.pose[:3, :3].T, np.eye(3), atol=1e-9)
        assert estimate.covariance.shape == (6, 6) and np.linalg.eigvalsh(estimate.covariance).min() > -1e-12


def test_the_world_has_z_up(clip, plain):
    last = plain.estimates[-1]
    true = clip.flight.state_at(last.time_ns)
    np.testing.assert_allclose(last.pose[2, :3], true.world_from_imu[2, :3], atol=0.01)
    in_imu = true.velocity @ true.world_from_imu[:3, :3]
    np.testing.assert_allclose(last.velocity @ last.pose[:3, :3], in_imu, atol=0.05)


def test_each_keyframe_comes_once_and_finish_gives_those_in_the_window(clip, plain):
    stamps_ns = [depth_map.time_ns for depth_map in plain.depth_maps]
    assert len(stamps_ns) >= 8 and stamps_ns == sorted(set(stamps_ns))
    assert clip.seconds(stamps_ns[-1]) > SECONDS - 0.5
    for depth_map in plain.depth_maps:
        assert depth_map.depth.shape == (depth_map.camera.height, depth_map.camera.width)
        assert np.isfinite(depth_map.depth).all() and (depth_map.depth > 0).mean() > 0.95
        assert ((depth_map.sigma > 0) == (depth_map.depth > 0)).all()


def test_no_code_is_pushed_out_before_its_keyframe_leaves_the_window(plain):
    assert all(item.code.any() for item in plain.depth_maps[1:-2])


def test_no_pixel_is_surer_than_the_scale(plain):
    for item in plain.depth_maps[2:]:
        assert item.scale_sigma > 0 and (item.sigma >= item.scale_sigma * item.depth).all()


def test_the_images_sharpen_the_updated_codes_map(clip, plain):
    stamps_ns = [image.time_ns for image in clip.images]
    errors = []
    for item in plain.depth_maps[3:]:
        pixels = np.stack(np.meshgrid(np.arange(item.camera.width), np.arange(item.camera.height)), axis=-1)
        in_lens = clip.flight.calibration.camera.project(item.camera.unproject(pixels)).astype(np.float32)
        true = cv2.remap(clip.flight.render(stamps_ns.index(item.time_ns))[1], in_lens, None, cv2.INTER_NEAREST)
        maps = (item.depth_zero_code, item.depth_updated_code, item.depth)
        errors.append([np.mean(np.abs(depth[true > 0] / true[true > 0] - 1)) for depth in maps])
    zero_code, updated, refined = np.mean(errors, axis=0)
    assert refined < 0.75 * updated and updated < 0.75 * zero_code


def test_the_latest_depth_is_fresh_and_asking_for_it_changes_nothing(clip, plain):
    odometry = Odometry(clip.flight.stated_calibration)
    assert odometry.latest_depth() is None
    estimates, seen, ages_s = [], [], []
    for sample in clip.samples():
        estimates += push(odometry, [sample])
        if isinstance(sample, Image) and clip.seconds(sample.time_ns) > 2.0:
            seen.append(odometry.latest_depth())
            ages_s.append((sample.time_ns - seen[-1].time_ns) / 1e9)
    assert_same(finish(clip, odometry, estimates), plain)
    assert np.median(ages_s) < 0.4
    updated = [(a, b) for a, b in pairwise(seen) if a.time_ns == b.time_ns and not np.array_equal(a.code, b.code)]
    assert updated and all(not np.array_equal(a.depth, b.depth) for a, b in updated)
    assert all(np.array_equal(item.depth, item.depth_updated_code) for item in seen)


def test_colour_images_give_coloured_maps(clip, plain):
    short = clip.until(1.0)
    reddish = [Image(time_ns, np.dstack([grey, grey // 2, grey // 2])) for time_ns, grey in short.images]
    (item,) = run(short._replace(images=reddish)).depth_maps
    red, green, blue = item.colour.mean((0, 1))
    assert item.image.shape == item.colour.shape[:2] and plain.depth_maps[0].colour is None
    assert red == pytest.approx(2 * green, rel=0.05) and green == pytest.approx(blue, rel=0.05)


def test_a_map_without_points_says_so_through_its_sigma(clip, plain):
    (at_rest,), moving = run(clip.until(1.0)).depth_maps, plain.depth_maps[-1]
    rest_share, moving_share = (np.median(item.sigma) / np.median(item.depth) for item in (at_rest, moving))
    assert rest_share > 0.3 and rest_share > 3 * moving_share


def test_a_finished_odometry_takes_no_more(clip, plain):
    assert plain.odometry.status == Status.FINISHED and plain.odometry.finish() == []
    with pytest.raises(InputError, match="has finished"):
        plain.odometry.add_imu(clip.imu[-1].time_ns + 1, (0, 0, 0), (0, 0, 9.8))


def test_refused_samples_change_nothing(clip, plain):
    odometry, samples = Odometry(clip.flight.stated_calibration), list(clip.samples())
    half = len(samples) // 2
    estimates = push(odometry, samples[:half])
    (_, gyro, accel), image, later_ns = clip.imu[0], clip.images[0].image, clip.imu[-1].time_ns
    last_image_ns = max(sample.time_ns for sample in samples[:half] if isinstance(sample, Image))
    for add, arguments, message in [
        (odometry.add_imu, (clip.imu[5].time_ns, gyro, accel), "not after the one before"),
        (odometry.add_imu, (later_ns / 1e9, gyro, accel), "integer nanoseconds"),
        (odometry.add_imu, (later_ns, gyro[:2], accel), r"gyro has shape \(2,\)"),
        (odometry.add_imu, (later_ns, gyro, "up"), "accel is 'up'"),
        (odometry.add_image, (last_image_ns, image), "not after the one before"),
        (odometry.add_image, (later_ns, image.T), r"shape \(752, 480\).*needs \(480, 752\)"),
        (odometry.add_image, (later_ns, None), "shape"),
        (odometry.add_image, (later_ns, image / 255), "float64.*uint8"),
    ]:
        with pytest.raises(InputError, match=message):
            add(*arguments)
    odometry.add_imu(later_ns, gyro * np.nan, accel)
    assert_same(finish(clip, odometry, estimates + push(odometry, samples[half:])), plain)


@pytest.mark.parametrize(
    ("transform", "message"),
    [(np.diag([1, 1, -1, 1]), "not rigid"), (2 * np.eye(4), "not rigid"), (np.eye(3), "4 x 4")],
)
def test_an_impossible_transform_is_refused(clip, transform, message):
    with pytest.raises(InputError, match=message):
        Odometry(replace(clip.flight.calibration, imu_from_camera=transform))


def test_early_colour_images_from_one_reused_buffer_give_the_same(clip, plain):
    def from_a_driver():
        buffer = np.empty((480, 752, 3), np.uint8)
        for sample in clip.samples(image_lead_s=0.4):
            if isinstance(sample, Image):
                buffer[:] = sample.image[..., None]
            yield Image(sample.time_ns, buffer) if isinstance(sample, Image) else sample

    # But for rounding: time counts from the first sample, which is now an image.
    assert_same(run(clip, samples=from_a_driver()), plain, tolerance=1e-6)


def test_without_overlap_the_estimate_comes_with_its_own_image(clip):
    odometry, samples = Odometry(clip.flight.stated_calibration, Config(overlap=False)), list(clip.until(1).samples())
    last = max(index for index, sample in enumerate(samples) if isinstance(sample, Image))
    assert push(odometry, samples[: last + 1])[-1].image_time_ns == samples[last].time_ns


def test_memory_is_bounded_while_one_sensor_is_silent(clip, caplog):
    odometry, image = Odometry(clip.flight.stated_calibration), clip.images[0].image

    def held_bytes(add, indices):
        for index in indices:
            add(index)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    def add_image(index):
        assert odometry.add_image(10**15 + index * 50_000_000, image) == []

    def add_imu(index):
        odometry.add_imu(index * 1_000_000, (0, 0, 0), (0, 0, 9.81))

    tracemalloc.start()
    try:
        for add, count in ((add_image, 200), (add_imu, 20_000)):
            first, second = (held_bytes(add, range(start, start + count)) for start in (0, count))
            assert second - first < image.nbytes
    finally:
        tracemalloc.stop()
    assert caplog.text.count("Dropping the oldest images") == 1


def test_only_each_images_own_inputs_go_to_the_device_and_nothing_compiles(clip, plain, caplog, capfd, monkeypatch):
    """The runtime lifts the guard around its calls, which saves a dispatch. Here XLA logs what passes there."""
    odometry = Odometry(clip.flight.stated_calibration)
    guard = jax.transfer_guard
    call = jax.stages.Compiled.__call__
    sent = []

    def watched_call(program, *arguments):
        sent.extend([leaf for leaf in jax.tree.leaves(arguments) if not isinstance(leaf, jax.Array)])
        return call(program, *arguments)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", watched_call)
    for name in ("transfer_guard", "transfer_guard_host_to_device"):
        monkeypatch.setattr(jax, name, lambda level: guard("log"))
    jax.config.update("jax_transfer_guard", "disallow")  # A `with` would not reach the network's threads.
    jax.config.update("jax_log_compiles", True)
    try:
        guarded = finish(clip, odometry, push(odometry, clip.samples()))
    finally:
        jax.config.update("jax_transfer_guard", "allow")
        jax.config.update("jax_log_compiles", False)
    assert "Compiling" not in caplog.text and not jax.config.jax_enable_x64
    assert_same(guarded, plain)

    assert capfd.readouterr().err.count("host-to-device transfer") == len(sent)
    vectors = [array for array in sent if array.dtype == np.float64]
    to_filter = [array for array in vectors if array.size == vectors[0].size]
    # One vector a step, far smaller than the covariance; and a few arrays a keyframe, far fewer than the weights.
    assert len(guarded.estimates) <= len(to_filter) < 1.5 * len(clip.images)
    assert all(array.ndim == 1 and array.size < 20_000 for array in vectors)
    assert 0 < len(sent) - len(vectors) <= 16 * len(guarded.depth_maps)
    assert 0 < len(vectors) - len(to_filter) <= 4 * len(guarded.depth_maps)  # for the sparse points


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_told_to_spawn_and_the_parent_goes_on(clip):
    odometry = Odometry(clip.flight.stated_calibration)
    push(odometry, clip.until(1.0).samples())
    uses = (
        lambda: Odometry(clip.flight.stated_calibration),
        lambda: odometry.add_image(*clip.images[-1]),
        odometry.latest_depth,
        odometry.finish,
    )

    def use_each():
        for use in uses:
            with pytest.raises(EstimatorError, match="spawn"):
                use()

    child = multiprocessing.get_context("fork").Process(target=use_each)
    child.start()
    child.join(timeout=120)
    child.kill()
    assert child.exitcode == 0 and odometry.finish()


def test_the_jacobians_method_changes_neither_trajectory_nor_depth(clip, plain):
    exact = run(clip, Config(depth=DepthConfig(jacobian="jacfwd")))
    assert_same(exact, plain, tolerance=1e-4)
    assert max(np.abs(depth_map.code).max() for depth_map in exact.depth_maps) > 0.3


@pytest.mark.parametrize("knock", [0.0, 40.0])
def test_running_ahead_changes_no_result_even_when_tracking_is_lost(clip, knock):
    imu = [sample._replace(accel=sample.accel + knock * clip.within(sample, 3.2, 3.5)) for sample in clip.imu]
    ahead, in_step = (run(clip._replace(imu=imu), Config(lookahead=images)) for images in (MAX_LOOKAHEAD, 0))
    assert ("lost" in ahead.event_kinds()) == bool(knock) and ahead.odometry.events == in_step.odometry.events
    assert_same(ahead, in_step)


def test_running_ahead_changes_no_result_when_the_clocks_offset_moves_during_a_start(clip):
    late = [image._replace(time_ns=image.time_ns - 10**7) for image in clip.images if clip.seconds(image.time_ns) > 1.8]
    ahead, in_step = (run(clip._replace(images=late), Config(lookahead=images)) for images in (MAX_LOOKAHEAD, 0))
    assert len(ahead.estimates) > 10
    assert_same(ahead, in_step)


def test_only_the_joint_update_lets_depth_move_the_poses(clip, plain):
    joint = run(clip, Config(filter=FilterConfig(depth_pose_share=1.0)))
    sparse = run(clip, Config(depth=DepthConfig(enabled=False)))
    np.testing.assert_allclose(plain.poses(), sparse.poses(), atol=1e-6)
    assert 1e-5 < np.abs(joint.poses() - plain.poses()).max() < 0.05
    pairs = zip(joint.depth_maps, plain.depth_maps, strict=True)
    assert np.median([np.abs(a.depth_updated_code - b.depth_updated_code).mean() for a, b in pairs]) < 0.05
