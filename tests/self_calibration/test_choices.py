"""The lens model, the stretch, and what is held at its default."""

from dataclasses import replace

import numpy as np
import pytest
from recordings.made_up import START_NS, Content
from recordings.made_up_videos import write_imu, write_video

from codevio_jax import Calibration, Camera
from codevio_jax.models.rig import rig_of
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.opening import open_source
from codevio_jax.self_calibration.adjustment import Adjustment
from codevio_jax.self_calibration.footage import best_stretches
from codevio_jax.self_calibration.lens_choice import usual_lens
from codevio_jax.self_calibration.settling import Part, settle
from codevio_jax.smoother.problem import EXTRINSIC_POSITION, LENS, Problem, Sensors, Unknowns
from codevio_jax.smoother.solver import Solution
from codevio_jax.sync.alignment import plain_lens


@pytest.mark.parametrize(
    ("focal", "bend", "model"), [(0.8, 0.0, "radtan"), (0.62, 0.62, "radtan"), (0.35, 0.62, "equidistant")]
)
def test_only_a_lens_that_radtan_cannot_follow_is_a_fisheye(focal, bend, model):
    plain = plain_lens(752, 480, focal, bend)
    lens = usual_lens(plain)
    pixels = np.array([[400.0, 250.0], [100.0, 240.0], [600.0, 400.0]])
    assert lens.model == model and np.abs(lens.project(plain.unproject(pixels)) - pixels).max() < 1


def test_the_stretch_in_which_the_rig_turns_about_every_axis_comes_first(tmp_path):
    times_s = np.arange(0, 100, 0.02)
    gyro = np.sin(times_s[:, None] * (1, 2, 3)) * (0.5, 0.5, 1.0)
    gyro[(times_s < 55) | (times_s > 85), :2] = 0
    imu = np.hstack([gyro, np.tile([0, 0, 9.81], (len(gyro), 1))])
    log = write_imu(tmp_path / "imu.csv", Content(START_NS + (times_s * 1e9).astype(int), imu, [], []), -START_NS)
    video = write_video(tmp_path / "a.mkv", [np.zeros((48, 64), np.uint8)] * 200, np.arange(200) * 500, "ffv1")
    streams = open_source(video, Choices(imu=log)).streams
    first, second = np.array(best_stretches(streams, *streams.window_ns(None, None))) / 1e9
    assert first == pytest.approx((55, 85), abs=1.5) and second[1] <= first[0]


def test_what_the_motion_hid_stays_at_its_default_and_takes_back_what_it_moved():
    """The lever's z is barely known, and the focal length was estimated in step with it."""
    start = Calibration(Camera.pinhole(640, 480, 500, 500, 320, 240), np.eye(4))
    prior = Sensors(rig_of(start), accel_scale=0.0)
    x, _, z = np.arange(prior.size)[EXTRINSIC_POSITION]
    focal = [LENS.start, LENS.start + 1]
    prior_sigmas = np.full(prior.size, 0.1)
    prior_sigmas[focal] = 50.0
    root = np.diag(prior_sigmas * 1e-3)
    root[[z, *focal], z] = 0.05, 1.0, 1.0
    step = 1.5 * root[:, z]
    step[x] = 0.04
    step[focal] += 10
    solution = Solution(Unknowns(None, None, None, prior.moved(step), None), None, None, root @ root.T)
    adjustment = Adjustment(start, Problem(None, None, None, prior, np.diag(1 / prior_sigmas)), solution)

    found, knowledge = settle(adjustment, has_lens=False, has_extrinsics=False)
    assert knowledge[Part.LEVER].is_hidden.tolist() == [False, False, True]
    assert found.imu_from_camera[:3, 3] == pytest.approx([0.04, 0, 0], abs=1e-4)
    assert found.camera.intrinsics[:2] == pytest.approx((510, 510), abs=0.1)
    assert 0.05 < knowledge[Part.LEVER].sigmas[2] < 0.1

    _, knowledge = settle(adjustment._replace(start=replace(start, readout_s=0.02)), has_lens=True, has_extrinsics=True)
    assert knowledge[Part.ROTATION].is_confirmed and not knowledge[Part.FOCAL].is_confirmed
