"""The node's frames and streams, and the command where there is no ROS."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from results.made_up_runs import estimate, pose

from codevio_jax.cli import main
from codevio_jax.estimates import _Inertial
from codevio_jax.geometry.host_rotations import exp, pose_matrix, small_angles
from codevio_jax.recordings.calibration_files.parts import Link
from codevio_jax.ros.frames import ChildFrame, child_frame
from codevio_jax.ros.streams import Pairing, Stamp, Stream

CHILD = ChildFrame("base_link", pose((0.4, -0.2, 0.3), (1.0, 0.2, -0.5)))
GYRO = np.array([0.5, -1.0, 0.7])


def moving(covariance, gyro_noise=0.0):
    return replace(
        estimate(0, pose((3, 1, 2), (0.2, -0.4, 2.0))),
        velocity=np.array([2.0, -1.0, 0.5]),
        gyro_bias=np.array([0.02, 0.0, -0.01]),
        _inertial=_Inertial(covariance, 0.0, np.zeros((3, 3)), np.array([gyro_noise, 0.0])),
    )


def test_without_ros_the_message_says_what_to_do(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    monkeypatch.delitem(sys.modules, "codevio_jax.ros.node", raising=False)
    assert main(["ros", "--camera", "/image", "--imu-topic", "/imu", "--ros-args", "-r", "__ns:=/robot"]) == 2
    assert "source /opt/ros/DISTRO/setup.bash" in capsys.readouterr().err


def test_the_twist_is_the_rate_of_the_childs_pose_in_its_own_axes():
    now = moving(np.eye(16))
    motion = CHILD.motion(now, GYRO.tolist(), 0.005)
    step_s = 1e-6
    soon = pose_matrix(now.pose[:3, :3] @ exp((GYRO - now.gyro_bias) * step_s), now.pose[:3, 3] + now.velocity * step_s)
    change = np.linalg.solve(motion.odom_from_child, soon @ CHILD.imu_from_child)
    np.testing.assert_allclose(motion.linear, change[:3, 3] / step_s, atol=1e-4)
    np.testing.assert_allclose(motion.angular, small_angles(change[:3, :3]) / step_s, atol=1e-4)


def test_the_covariance_is_that_of_drawn_errors_in_the_order_of_ros():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(16, 16)) * rng.uniform(5e-4, 3e-3, (16, 1))
    now = moving(root @ root.T, gyro_noise=4e-4)
    stated = CHILD.motion(now, GYRO.tolist(), 0.005)
    errors = []
    for turn, shift, velocity, bias, _ in (rng.normal(size=(3000, 16)) @ root.T)[:, :15].reshape(-1, 5, 3):
        true_pose = pose_matrix(exp(turn) @ now.pose[:3, :3], now.pose[:3, 3] + shift)
        truth = replace(now, pose=true_pose, velocity=now.velocity + velocity, gyro_bias=now.gyro_bias + bias)
        true = CHILD.motion(truth, rng.normal(GYRO, 4e-4 / 0.005**0.5).tolist(), 0.005)
        position = (true.odom_from_child - stated.odom_from_child)[:3, 3]
        rotation = small_angles(true.odom_from_child[:3, :3] @ stated.odom_from_child[:3, :3].T)
        errors.append([*position, *rotation, *true.linear - stated.linear, *true.angular - stated.angular])
    sigmas = np.sqrt(np.diag(stated.covariance))
    assert np.abs((np.cov(np.transpose(errors)) - stated.covariance) / np.outer(sigmas, sigmas)).max() < 0.1


@pytest.mark.parametrize(
    ("parents", "wanted", "expected"),
    [
        ({}, None, ("imu", 0)),
        ({"imu": "gyro", "gyro": "camera_link"}, None, ("camera_link", -2)),
        ({"imu": "base_link", "base_link": "base_footprint"}, None, ("base_link", -1)),
        ({"imu": "base_link", "base_link": "base_footprint"}, "base_footprint", ("base_footprint", -2)),
        ({"imu": "body", "body": "odom"}, None, ("body", -1)),
        ({"imu": "camera_link"}, "base_link", None),
    ],
)
def test_the_child_frame_is_one_without_another_parent(parents, wanted, expected):
    links = {frame: Link(parent, pose((1, 0, 0))) for frame, parent in parents.items()}
    child = child_frame(links, "imu", wanted, "odom")
    assert (child and (child.name, child.imu_from_child[0, 3])) == expected


def test_one_stamp_that_goes_back_is_a_stray_and_two_are_a_loop():
    stream = Stream("/imu")
    stamps = [stream.hear(ms * 10**6) for ms in (9000, 9005, 9002, 0, 0, 9010, 1000, 1005, 1010)]
    sound, stray, rewound = Stamp
    assert stamps == [sound, sound, sound, stray, stray, sound, stray, rewound, sound]
    assert stream.period_s == pytest.approx(0.005)


def test_pairs_are_found_in_either_order_and_no_first_image_is_lost():
    pairing = Pairing()
    shots = []
    for name in ("L0", "R0", "R1", "L1", "L2", "L3", "R3", "R4", "R5", "L5"):
        add = pairing.add_first if name[0] == "L" else pairing.add_second
        shots += add(int(name[1]) * 50_000_000 + 1000 * (name[0] == "R"), name)
    assert [shot[1:] for shot in shots] == [("L0", "R0"), ("L1", "R1"), ("L2", None), ("L3", "R3"), ("L5", "R5")]
