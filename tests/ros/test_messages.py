"""What goes into the messages, and comes out of them. No node runs here, and tf2_msgs is not needed."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: run bash .ci/check-ros")

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message

from codevio_jax import Camera, Config
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.recordings.bags.calibration import links_of
from codevio_jax.recordings.choices import Choices
from codevio_jax.ros import messages
from codevio_jax.ros.calibration import Calibrator
from codevio_jax.ros.frames import Motion
from codevio_jax.ros.settings import Settings

POSE = pose_matrix(exp(np.array([0.4, -1.0, 2.3])), np.array([0.3, -0.1, 0.2]))
LENS = Camera.pinhole(640, 480, 385.0, 386.0, 320.5, 241.0)


class TFMessage:
    """Its one field. Each transform goes through ROS's own serialisation."""

    __module__ = "tf2_msgs.msg"

    def __init__(self, *transforms):
        self.transforms = [deserialize_message(serialize_message(each), TransformStamped) for each in transforms]


def test_the_transform_is_the_odometrys_pose():
    odometry = Odometry(header=messages.header(1_403_638_544_477_829_376, "odom"), child_frame_id="base_link")
    messages.fill_odometry(odometry, Motion(POSE, np.zeros(3), np.zeros(3), np.diag(np.arange(12.0))))
    messages.fill_transform(transform := TransformStamped(), odometry)
    tree = TFMessage(transform)
    assert messages.time_ns_of(tree.transforms[0]) == 1_403_638_544_477_829_376
    assert links_of(tree)["base_link"].parent == "odom"
    np.testing.assert_allclose(links_of(tree)["base_link"].parent_from_child, POSE, atol=1e-12)
    assert [*odometry.pose.covariance[::7], *odometry.twist.covariance[::7]] == list(range(12))


def test_depth_is_nan_where_there_is_none():
    image = messages.depth_image(messages.header(0, "camera"), np.array([[1.5, 0.0, 2.0]], np.float32))
    np.testing.assert_array_equal(np.frombuffer(image.data, "<f4"), [1.5, np.nan, 2.0])
    assert (image.height, image.width, image.step) == (1, 3, 12)


def test_a_realsenses_topics_are_a_whole_stereo_calibration():
    left, right = (f"/camera/camera/infra{n}/image_rect_raw" for n in (1, 2))
    choices = Choices(camera=left, second_camera=right, imu_topic="/imu")
    calibrator = Calibrator(Settings(config=Config(), choices=choices), left, right, "/imu")
    infos = [messages.camera_info(messages.header(0, "infra1_optical"), LENS) for _ in range(2)]
    infos[1].p[3] = -0.05 * LENS.intrinsics[0]
    link = messages.header(0, "camera_link")
    tree = TFMessage(
        messages.transform(link, "imu_optical", np.eye(4)), messages.transform(link, "infra1_optical", POSE)
    )
    arrivals = [
        ("infra1/camera_info", "/camera/camera/infra1/camera_info", infos[0]),
        ("camera-to-IMU", "/imu", Odometry(header=messages.header(0, "imu_optical"))),
        ("camera-to-IMU", "/tf_static", tree),
        ("second camera", "/camera/camera/infra2/camera_info", infos[1]),
    ]
    for lack, topic, message in arrivals:
        assert calibrator.attempt() is None and lack in calibrator.lack
        calibrator.heard.add(topic, message)
    calibration = calibrator.attempt()
    assert calibration.camera == calibration.second_camera.camera == LENS
    np.testing.assert_allclose(calibration.imu_from_camera, POSE, atol=1e-9)
    np.testing.assert_allclose(calibration.second_camera.imu_from_camera[:, 3], POSE @ [0.05, 0, 0, 1], atol=1e-9)
