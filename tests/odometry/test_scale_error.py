"""The estimate of the path's error of scale, on made-up reports of a straight walk."""

from types import SimpleNamespace

import numpy as np
import pytest

from codevio_jax.odometry.scale_error import ScaleHistory

CLONES, STEP_S = 12, 0.125


def error_after(seconds, sigma_at, size_at=lambda time_s: 1.0):
    history, along_m, error = ScaleHistory(), np.zeros(CLONES), None
    for count in range(round(seconds / STEP_S)):
        time_s = count * STEP_S
        along_m[count % CLONES] = time_s
        poses = np.zeros((CLONES, 3, 4))
        poses[:, 0, 3] = size_at(time_s) * along_m
        report = SimpleNamespace(world_from_cameras=poses, clone=count % CLONES, scale_sigma=sigma_at(time_s))
        error = history.add(time_s, STEP_S, report) or error
    return error


def test_a_steady_sigma_is_the_error():
    assert error_after(20, lambda _: 0.05).share == pytest.approx(0.05)


def test_poses_that_later_motion_bears_out_are_better_than_their_sigma_and_those_that_it_rescales_are_worse():
    def sigma_at(time_s):
        return 0.08 if time_s < 15 else 0.02

    borne_out = error_after(20, sigma_at)
    rescaled = error_after(20, sigma_at, size_at=lambda time_s: 1.0 if time_s < 15 else 1.3)
    assert 0.02 < borne_out.share < 0.04 and rescaled.share > 0.06


def test_a_weak_start_is_forgotten_in_time():
    error = error_after(40, lambda time_s: 0.3 if time_s < 10 else 0.01)
    assert error.start_s > 10 and error.share == pytest.approx(0.01)
