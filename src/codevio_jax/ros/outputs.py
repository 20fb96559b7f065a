"""What the node publishes, but for the diagnostics."""

import logging
from typing import Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.context import Context
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from codevio_jax.ros import messages
from codevio_jax.ros.frames import ChildFrame, Motion
from codevio_jax.ros.messages import TFMessage
from codevio_jax.ros.protocol import Depth
from codevio_jax.ros.settings import Settings

logger = logging.getLogger(__name__)

CAMERA_FRAME = "codevio_camera_optical_frame"
_TF_DEPTH = 100  # as tf2_ros


class Outputs:
    """All are reliable, which suits a subscriber of either kind."""

    def __init__(self, node: Node, settings: Settings) -> None:
        self._odom_frame = settings.odom_frame
        self._odometry = node.create_publisher(Odometry, "~/odometry", _TF_DEPTH)
        self._bulk = _participant_beside(node)
        self._depth = self._bulk.create_publisher(Image, node.resolve_topic_name("~/depth/image"), 2)
        self._depth_info = self._bulk.create_publisher(CameraInfo, node.resolve_topic_name("~/depth/camera_info"), 2)
        self._map = self._bulk.create_publisher(PointCloud2, node.resolve_topic_name("~/map"), 1)
        self._message = Odometry(header=messages.header(0, settings.odom_frame))
        self._tf: Any = None
        self._static_tf: Any = None
        if TFMessage is None:
            logger.warning("This ROS has no tf2_msgs, so transforms are neither read nor published.")
            return
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._static_tf = node.create_publisher(TFMessage, "/tf_static", latched)
        self._tf = node.create_publisher(TFMessage, "/tf", _TF_DEPTH) if settings.publishes_tf else None
        self._transforms = TFMessage()
        self._odom_from_child = TransformStamped()
        self._map_from_odom = TransformStamped(header=messages.header(0, settings.map_frame))
        self._map_from_odom.child_frame_id = settings.odom_frame

    def close(self) -> None:
        self._bulk.destroy_node()
        self._bulk.context.try_shutdown()

    @property
    def is_depth_wanted(self) -> bool:
        return bool(self._depth.get_subscription_count() or self._depth_info.get_subscription_count())

    @property
    def is_map_wanted(self) -> bool:
        return bool(self._map.get_subscription_count())

    def motion(self, time_ns: int, child: str, motion: Motion, map_from_odom: np.ndarray | None) -> None:
        message = self._message
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(time_ns, 10**9)
        message.child_frame_id = child
        messages.fill_odometry(message, motion)
        self._odometry.publish(message)
        if self._tf is None:
            return
        messages.fill_transform(self._odom_from_child, message)
        self._transforms.transforms = [self._odom_from_child]
        if map_from_odom is not None:
            self._map_from_odom.header.stamp = message.header.stamp
            transform = self._map_from_odom.transform
            messages.fill_pose(transform.translation, transform.rotation, map_from_odom)
            self._transforms.transforms.append(self._map_from_odom)
        self._tf.publish(self._transforms)

    def camera(self, child: ChildFrame, imu_from_camera: np.ndarray) -> None:
        """Under a name of its own, since the driver's frame may have a parent, and another calibration."""
        if self._static_tf:
            child_from_camera = np.linalg.solve(child.imu_from_child, imu_from_camera)
            mounting = messages.transform(messages.header(0, child.name), CAMERA_FRAME, child_from_camera)
            self._static_tf.publish(TFMessage(transforms=[mounting]))

    def depth(self, depth: Depth) -> None:
        header = messages.header(depth.time_ns, CAMERA_FRAME)
        self._depth_info.publish(messages.camera_info(header, depth.camera))
        self._depth.publish(messages.depth_image(header, depth.metres))

    def cloud(self, time_ns: int, cloud: np.ndarray) -> None:
        self._map.publish(messages.point_cloud(messages.header(time_ns, self._odom_frame), cloud))


def _participant_beside(node: Node) -> Node:
    """For large messages. In Fast DDS they would push the odometry out of a participant's shared memory.

    All later odometry would then wait for the lost message to be sent again, for up to half a second.
    """
    context = Context()
    context.init(args=[], initialize_logging=False)
    name = f"{node.get_name()}_depth"
    return Node(
        name, namespace=node.get_namespace(), context=context, enable_rosout=False, start_parameter_services=False
    )
