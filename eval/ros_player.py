"""Starts `codevio ros`, plays samples to it as a driver would, and keeps what it publishes."""

import os
import signal
import subprocess
import sys
import time
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import CompressedImage, Image, Imu

from codevio_jax.ros.messages import header

PATIENCE_S = 900.0  # A busy machine may compile for minutes.


def is_isolated() -> bool:
    """Whether this process has no way to any network but the loopback."""
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    addresses = Path("/proc/net/if_inet6").read_text().splitlines() if Path("/proc/net/if_inet6").exists() else []
    has_other = routes or any(line.split()[-1] != "lo" for line in addresses)
    return not has_other and os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"


def imu_message(time_ns: int, gyro: np.ndarray, accel: np.ndarray, frame: str = "imu") -> Imu:
    message = Imu(header=header(int(time_ns), frame))
    for vector, values in ((message.angular_velocity, gyro), (message.linear_acceleration, accel)):
        vector.x, vector.y, vector.z = map(float, values)
    return message


def image_message(time_ns: int, grey: np.ndarray, frame: str = "camera_optical", *, as_png: bool = False) -> Any:
    stamped = header(int(time_ns), frame)
    if as_png:
        data = array("B", cv2.imencode(".png", grey)[1].tobytes())
        return CompressedImage(header=stamped, format="mono8; png compressed ", data=data)
    height, width = grey.shape
    data = array("B", grey.tobytes())
    return Image(header=stamped, height=height, width=width, encoding="mono8", step=width, data=data)


class Player:
    def __init__(self, node: Node, executor: SingleThreadedExecutor, process: subprocess.Popen, log: Path) -> None:
        self.node = node
        self.process = process
        self.heard: dict[str, list[Any]] = defaultdict(list)
        self.published: Counter[str] = Counter()
        self._log = log
        self._publishers: dict[str, Any] = {}
        self._executor = executor
        self.listen("/diagnostics", DiagnosticArray)

    @property
    def log(self) -> str:
        return self._log.read_text()

    def listen(self, topic: str, kind: type, qos: Any = 2000, *, timed: bool = False) -> None:
        """Waits for the node's publisher. `heard` gets the messages, or if `timed` the clock and their bytes."""
        heard = self.heard[topic]
        take = (lambda data: heard.append((time.monotonic(), data))) if timed else (lambda data: heard.append(data))
        self.node.create_subscription(kind, topic, take, qos, raw=timed)
        self.wait_until(partial(self.node.count_publishers, topic))

    def offer(self, topic: str, kind: type, qos: Any = 2000) -> None:
        """Waits for the node's subscription."""
        self._publishers[topic] = self.node.create_publisher(kind, topic, qos)
        self.wait_until(self._publishers[topic].get_subscription_count)

    def publish(self, topic: str, message: Any) -> None:
        self._publishers[topic].publish(message)
        self.published[topic] += 1

    def play(self, messages: Iterable[tuple[int, str, Any]], speed: float = 1.0) -> Iterator[tuple[int, str]]:
        """Stamps, topics and messages. It yields the first two just before each is published."""
        start = None
        for time_ns, topic, message in messages:
            start = start or (time.monotonic(), time_ns)
            due_s = start[0] + (time_ns - start[1]) / 1e9 / speed
            self._executor.spin_once(max(due_s - time.monotonic(), 0.0))
            self.spin(due_s - time.monotonic())
            yield time_ns, topic
            self.publish(topic, message)

    def spin(self, seconds: float) -> None:
        due_s = time.monotonic() + seconds
        while (left_s := due_s - time.monotonic()) > 0:
            self._executor.spin_once(left_s)

    def wait_until(self, holds: Callable[[], Any]) -> None:
        due_s = time.monotonic() + PATIENCE_S
        while not holds():
            if (self.process.poll() is not None and not holds()) or time.monotonic() > due_s:
                raise RuntimeError(f"The node has ended, or hangs. It said:\n{self.log}")
            self.spin(0.02)

    def health(self, part: str) -> DiagnosticStatus:
        """The newest diagnostic of that name."""
        self.wait_until(lambda: self.heard["/diagnostics"])
        return next(status for status in self.heard["/diagnostics"][-1].status if status.name == f"codevio: {part}")

    def values(self, part: str) -> dict[str, str]:
        return {pair.key: pair.value for pair in self.health(part).values}

    def wait_until_ready(self) -> None:
        self.wait_until(lambda: self.health("odometry").message == "initializing")

    def interrupt(self) -> int:
        """As Ctrl-C does, which reaches every process of the command. Gives its exit status."""
        os.killpg(self.process.pid, signal.SIGINT)
        return self.process.wait(PATIENCE_S)


@contextmanager
def node_and_player(arguments: Iterable[object], log: Path) -> Iterator[Player]:
    if not is_isolated():
        raise RuntimeError("Run this through .ci/check-ros, which keeps ROS off the network.")
    command = [sys.executable, "-m", "codevio_jax", "ros", *map(str, arguments)]
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    node = Node("player", start_parameter_services=False)
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file, process_group=0) as process:
        try:
            yield Player(node, executor, process, log)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            executor.shutdown()
            node.destroy_node()
            rclpy.shutdown()
