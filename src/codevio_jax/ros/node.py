"""The node: hands the sensors' messages to the estimator's process, and answers each IMU message with odometry."""

import copy
import gc
import logging
import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu
from std_srvs.srv import Trigger

from codevio_jax.calibration import Calibration
from codevio_jax.errors import InputError
from codevio_jax.estimates import Status
from codevio_jax.odometry.odometry import MAX_READING
from codevio_jax.odometry.propagator import Propagator
from codevio_jax.recordings.bags import imu_messages
from codevio_jax.recordings.bags.calibration import info_topic_of, links_of
from codevio_jax.recordings.calibration_files import parts
from codevio_jax.ros.calibration import Calibrator
from codevio_jax.ros.diagnostics import Diagnostics
from codevio_jax.ros.frames import ChildFrame, child_frame
from codevio_jax.ros.link import STOP_SIGNALS, Link
from codevio_jax.ros.messages import TFMessage, plain_image, time_ns_of
from codevio_jax.ros.outputs import CAMERA_FRAME, Outputs
from codevio_jax.ros.protocol import Answer, Reading
from codevio_jax.ros.settings import Settings
from codevio_jax.ros.streams import Pairing, Shot, Stamp, Stream
from codevio_jax.sensors.silence import SILENCE_S

logger = logging.getLogger(__name__)

_TICK_S = 0.05
_PATIENCE_S = 3.0  # before it is said what the node waits for
_IMU_DEPTH = 2000  # The profile's five would lose samples in any stall of 25 ms.
_IMAGE_DEPTH = 10
_MAX_MISSES = 60
_LONGEST_BURST = 10  # IMU messages
_COMPILING = "Loading the estimator. The first time, it compiles for a minute or two."


def run_node(settings: Settings, ros_arguments: list[str], prepare: Callable[[], None]) -> None:
    """Until SIGINT or SIGTERM. `prepare` is called in the estimator's process, before it compiles."""
    with ExitStack() as stack:
        try:
            rclpy.init(args=["codevio", *ros_arguments], signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(f"ROS could not be started: {error}") from None
        stack.callback(rclpy.try_shutdown)
        node = Node("codevio", start_parameter_services=False)
        stack.callback(node.destroy_node)
        odometer = OdometryNode(node, settings, prepare)
        stack.callback(odometer.close)
        executor = SingleThreadedExecutor()
        stack.callback(executor.shutdown)
        executor.add_node(node)
        gc.freeze()  # A full collection would go through all of JAX's modules, and hold up ten IMU messages.
        with _stop_requests() as requests:
            try:
                while not requests and not odometer.link.error:
                    due_s = time.monotonic() + _TICK_S
                    while time.monotonic() < due_s:
                        executor.spin_once(_TICK_S)
                    odometer.tick()
            finally:
                odometer.finish()


@contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """The signals so far. A second Ctrl-C does not wait for the run's folder."""
    requests: list[int] = []
    first_s = math.inf

    def request(number: int, _: object) -> None:
        nonlocal first_s
        first_s = min(first_s, time.monotonic())
        if number == signal.SIGINT and time.monotonic() > first_s + 0.5:  # `ros2 launch` repeats the terminal's.
            raise KeyboardInterrupt
        requests.append(number)

    handlers = {number: signal.signal(number, request) for number in STOP_SIGNALS}
    try:
        yield requests
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


class OdometryNode:
    """Only `_take` runs on another thread, the link's."""

    def __init__(self, node: Node, settings: Settings, prepare: Callable[[], None]) -> None:
        self._node = node
        self._settings = settings
        choices = settings.choices
        self._imu = Stream(self._full_name(choices.imu_topic))
        wanted = [choices.stream, *([choices.for_second.stream] if choices.wants_stereo else [])]
        self._cameras = [Stream(self._full_name(name)) for name in wanted]
        first, *second = (camera.topic for camera in self._cameras)
        if first in second:
            raise InputError(f"{first} is both the first and the second camera. Name another with --second-camera.")
        self._calibrator = Calibrator(settings, first, second[0] if second else None, self._imu.topic)
        self._calibration = self._calibrator.attempt()
        self._outputs = Outputs(node, settings)
        self._diagnostics = Diagnostics(node)
        self._links: dict[str, parts.Link] = {}
        self._imu_frame = ""
        self._child: ChildFrame | None = None
        self._answer = Answer()
        self._runs = 0
        self._began_s = time.monotonic()
        self._said: set[str] = set()
        self._propagator = Propagator()
        self._pairing = Pairing()
        self._published_ns = -1
        self._subscribe()
        self.link = Link(settings, prepare, self._take)
        if self._calibration:
            self._begin_run(self._calibration)

    def tick(self) -> None:
        """By the wall clock, which goes on when a simulated one stops."""
        self.link.wants_depth = self._outputs.is_depth_wanted
        self.link.wants_map = self._outputs.is_map_wanted
        for camera in self._cameras:
            if not camera.count:
                self._follow_image_type(camera)
        if self._pairing.misses > _MAX_MISSES and self._cameras[0].silence_s < SILENCE_S:
            self._say_once(
                "The two cameras' stamps differ, so only the first is used. Trigger and stamp both together."
            )
        obstacle = self._obstacle()
        if obstacle == _COMPILING:
            self._say_once(obstacle, logging.INFO)
        elif not obstacle:
            self._say_once("Ready.", logging.INFO)
        elif time.monotonic() > self._began_s + _PATIENCE_S:
            self._say_once(obstacle)
        answer = self._answer if self._answer.runs == self._runs else Answer(runs=self._runs)
        self._diagnostics.update(answer, obstacle, [self._imu, *self._cameras])

    def finish(self) -> None:
        """Raises what went wrong in the estimator's process. Before its first run, there is nothing to wait for."""
        if self._answer.runs:
            self.link.finish()
        if self.link.error:
            raise self.link.error

    def close(self) -> None:
        self.link.close()
        self._outputs.close()

    def _full_name(self, topic: str | None) -> str:
        try:
            return self._node.resolve_topic_name(topic)
        except RuntimeError:
            raise InputError(f"{topic!r} is no name of a ROS topic. `ros2 topic list` shows them.") from None

    def _subscribe(self) -> None:
        node = self._node
        self._imu_subscription = node.create_subscription(Imu, self._imu.topic, self._on_imu, _sensor_data(_IMU_DEPTH))
        self._image_subscriptions: dict[Stream, Any] = {}
        for camera in self._cameras:
            self._subscribe_to_images(camera, CompressedImage if camera.topic.endswith("/compressed") else Image)
        self._info_subscriptions = [
            node.create_subscription(CameraInfo, topic, partial(self._overhear, topic), qos_profile_sensor_data)
            for topic in {info_topic_of(camera.topic) for camera in self._cameras if self._calibration is None}
        ]
        if TFMessage:
            latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            node.create_subscription(TFMessage, "/tf_static", self._on_static_transforms, latched)
        node.create_service(Trigger, "~/reset", self._on_reset)

    def _subscribe_to_images(self, camera: Stream, kind: type) -> None:
        self._image_subscriptions[camera] = self._node.create_subscription(
            kind, camera.topic, partial(self._on_image, camera), _sensor_data(_IMAGE_DEPTH)
        )

    def _follow_image_type(self, camera: Stream) -> None:
        """A topic's name is only a hint of whether it is compressed."""
        offered = {publisher.topic_type for publisher in self._node.get_publishers_info_by_topic(camera.topic)}
        kinds = [kind for kind in (Image, CompressedImage) if f"sensor_msgs/msg/{kind.__name__}" in offered]
        if kinds and self._image_subscriptions[camera].msg_type not in kinds:
            self._node.destroy_subscription(self._image_subscriptions[camera])
            self._subscribe_to_images(camera, kinds[0])

    def _on_imu(self, first: Imu) -> None:
        """Takes all that are waiting. After a stall only the newest get odometry, so that the delay does not last."""
        waiting = [first]
        handle = self._imu_subscription.handle
        with handle:  # as `rclpy.wait_for_message` does
            while len(waiting) < _IMU_DEPTH and (taken := handle.take_message(Imu, False)):
                waiting.append(taken[0])
        for later, message in zip(range(len(waiting), 0, -1), waiting, strict=True):
            if (reading := self._take_reading(message)) and later <= _LONGEST_BURST:
                self._publish_motion(list(reading.gyro))

    def _take_reading(self, message: Imu) -> Reading | None:
        time_ns = time_ns_of(message)
        if not self._imu_frame:
            self._imu_frame = message.header.frame_id.strip("/") or "imu"
            self._find_child()
        if not self._admits(self._imu, time_ns, message):
            return None
        gyro, accel = (imu_messages.reading(message, name) for name in (imu_messages.GYRO, imu_messages.ACCEL))
        if not gyro or not accel:
            way_out = "Each must hold both: for a RealSense, set unite_imu_method:=2."
            self._say_once(f"Skipping messages of {self._imu.topic} that lack the gyro or the accelerometer. {way_out}")
            return None
        if not math.hypot(*gyro, *accel) < MAX_READING:
            self._say_once(f"Skipping messages of {self._imu.topic} that are not finite.")
            return None
        self._propagator.add(time_ns, [*gyro, *accel])
        self.link.put(reading := Reading(time_ns, gyro, accel))
        return reading

    def _publish_motion(self, gyro: list[float]) -> None:
        """A pose that is only held is not published: whoever fuses it would take the robot to have stopped."""
        answer = self._answer
        if answer.runs == self._runs and answer.pose and self._child:
            pose = self._propagator.latest(answer.pose)
            if pose.status != Status.LOST and pose.time_ns > self._published_ns:
                self._published_ns = pose.time_ns
                motion = self._child.motion(pose, gyro, self._imu.period_s)
                self._outputs.motion(pose.time_ns, self._child.name, motion, pose.map_from_odom)

    def _on_image(self, camera: Stream, message: Any) -> None:
        time_ns = time_ns_of(message)
        if not self._admits(camera, time_ns, message):
            return
        if len(self._cameras) == 1:
            shots = [Shot(time_ns, plain_image(message))]
        else:
            add = self._pairing.add_first if camera is self._cameras[0] else self._pairing.add_second
            shots = add(time_ns, plain_image(message))
        for shot in shots:
            self.link.put(shot)

    def _admits(self, stream: Stream, time_ns: int, message: Any) -> bool:
        """What comes while the estimator compiles is not kept: it would be long out of date."""
        stamp = stream.hear(time_ns)
        self._overhear(stream.topic, message)
        if not self._answer.runs:
            return False
        if stamp == Stamp.REWOUND:
            logger.warning("The stamps of %s went back, as when a bag loops. Starting anew.", stream.topic)
            self._reset()
        return stamp != Stamp.STRAY

    def _on_static_transforms(self, message: Any) -> None:
        links = links_of(message)
        if links.keys() - {CAMERA_FRAME}:
            self._links |= links
            self._find_child()
            if self._calibration is None:
                self._calibrator.heard.add("/tf_static", message)
                self._calibrate()

    def _on_reset(self, _: Any, response: Any) -> Any:
        response.success = bool(self._answer.runs)
        response.message = "Starting anew, at a new origin." if response.success else self._obstacle()
        if response.success:
            logger.info("Reset.")
            self._reset()
        return response

    def _overhear(self, topic: str, message: Any) -> None:
        if self._calibration is None and topic not in self._calibrator.heard.topics:
            self._calibrator.heard.add(topic, message)
            self._calibrate()

    def _calibrate(self) -> None:
        self._calibration = self._calibrator.attempt()
        if self._calibration:
            for subscription in self._info_subscriptions:
                self._node.destroy_subscription(subscription)
            self._begin_run(self._calibration)
            self._find_child()

    def _find_child(self) -> None:
        if self._imu_frame:
            settings = self._settings
            self._child = child_frame(self._links, self._imu_frame, settings.base_frame, settings.odom_frame)
        if self._child and self._calibration:
            self._outputs.camera(self._child, self._calibration.imu_from_camera)

    def _reset(self) -> None:
        assert self._calibration
        for stream in (self._imu, *self._cameras):
            stream.forget_stamps()
        self._propagator = Propagator()
        self._pairing = Pairing()
        self._published_ns = -1
        self._begin_run(self._calibration)

    def _begin_run(self, calibration: Calibration) -> None:
        self._runs += 1
        self.link.put(calibration)

    def _obstacle(self) -> str:
        if self._calibration is None:
            return f"Waiting for the calibration. {self._calibrator.lack}"
        if not self._answer.runs:
            return _COMPILING
        if self._imu_frame and self._child is None:
            return f"Waiting for /tf_static to lead from the IMU's {self._imu_frame} to {self._settings.base_frame}."
        return ""

    def _take(self, answer: Answer) -> None:
        self._answer = answer
        if answer.runs == self._runs:
            if answer.depth:
                self._outputs.depth(answer.depth)
            if answer.cloud is not None and answer.pose:
                self._outputs.cloud(answer.pose.time_ns, answer.cloud)

    def _say_once(self, message: str, level: int = logging.WARNING) -> None:
        if message not in self._said:
            self._said.add(message)
            logger.log(level, "%s", message)


def _sensor_data(depth: int) -> QoSProfile:
    profile = copy.copy(qos_profile_sensor_data)
    profile.depth = depth
    return profile
