"""Our values as ROS messages, and back."""

from array import array
from types import SimpleNamespace
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Quaternion, TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image, PointCloud2, PointField
from std_msgs.msg import Header

from codevio_jax.calibration import Camera
from codevio_jax.results.formats import quaternion_xyzw
from codevio_jax.ros.frames import POSE, TWIST, Motion
from codevio_jax.ros.protocol import CLOUD_POINT

try:
    from tf2_msgs.msg import TFMessage
except ImportError:  # Every distribution has it, but not every build of rclpy.
    TFMessage = None

_IMAGE_FIELDS = ("format", "encoding", "width", "height", "step", "is_bigendian")


def time_ns_of(message: Any) -> int:
    stamp = message.header.stamp
    return stamp.sec * 10**9 + stamp.nanosec


def plain_image(message: Any) -> SimpleNamespace:
    """An Image or a CompressedImage for `decode_message`, in a process that has no ROS."""
    fields = {name: getattr(message, name) for name in _IMAGE_FIELDS if hasattr(message, name)}
    return SimpleNamespace(data=np.frombuffer(message.data, np.uint8), **fields)


def header(time_ns: int, frame: str) -> Header:
    sec, nanosec = divmod(time_ns, 10**9)
    return Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame)


def fill_odometry(message: Odometry, motion: Motion) -> None:
    """In place, since making a message anew takes longer than all else for an IMU sample."""
    fill_pose(message.pose.pose.position, message.pose.pose.orientation, motion.odom_from_child)
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    linear.x, linear.y, linear.z = motion.linear.tolist()
    angular.x, angular.y, angular.z = motion.angular.tolist()
    message.pose.covariance = motion.covariance[POSE, POSE].ravel()
    message.twist.covariance = motion.covariance[TWIST, TWIST].ravel()


def fill_transform(message: TransformStamped, odometry: Odometry) -> None:
    message.header = odometry.header
    message.child_frame_id = odometry.child_frame_id
    position, translation = odometry.pose.pose.position, message.transform.translation
    translation.x, translation.y, translation.z = position.x, position.y, position.z
    message.transform.rotation = odometry.pose.pose.orientation


def transform(parent: Header, child: str, parent_from_child: np.ndarray) -> TransformStamped:
    message = TransformStamped(header=parent, child_frame_id=child)
    fill_pose(message.transform.translation, message.transform.rotation, parent_from_child)
    return message


def fill_pose(position: Any, orientation: Quaternion, pose: np.ndarray) -> None:
    position.x, position.y, position.z = pose[:3, 3].tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion_xyzw(pose[:3, :3].tolist())


def depth_image(stamped: Header, metres: np.ndarray) -> Image:
    """By REP 118: float metres along z, and NaN where there is none."""
    height, width = metres.shape
    data = _bytes(np.where(metres > 0, metres, np.nan).astype("<f4"))
    return Image(header=stamped, height=height, width=width, encoding="32FC1", step=4 * width, data=data)


def camera_info(stamped: Header, pinhole: Camera) -> CameraInfo:
    fx, fy, cx, cy = pinhole.intrinsics[:4]
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    return CameraInfo(
        header=stamped,
        height=pinhole.height,
        width=pinhole.width,
        distortion_model="plumb_bob",
        d=[0.0] * 5,
        k=matrix.ravel(),
        r=np.eye(3).ravel(),
        p=(matrix @ np.eye(3, 4)).ravel(),
    )


def point_cloud(stamped: Header, cloud: np.ndarray) -> PointCloud2:
    """PCL and RViz want the packed colour declared as a float."""
    names = CLOUD_POINT.names or ()
    return PointCloud2(
        header=stamped,
        height=1,
        width=len(cloud),
        fields=[
            PointField(name=name, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, name in enumerate(names)
        ],
        point_step=CLOUD_POINT.itemsize,
        row_step=cloud.nbytes,
        data=_bytes(cloud),
        is_dense=True,
    )


def _bytes(values: np.ndarray) -> "array[int]":
    """rclpy would check any other type byte by byte."""
    return array("B", values.tobytes())
