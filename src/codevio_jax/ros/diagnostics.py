"""The node's health on /diagnostics: once a second, and at once when it changes. Silent topics are also logged."""

import logging
import math
import time

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from codevio_jax.estimates import Status
from codevio_jax.findings import Trust
from codevio_jax.ros.protocol import Answer
from codevio_jax.ros.streams import Stream
from codevio_jax.sensors.silence import SILENCE_S

logger = logging.getLogger(__name__)

_PERIOD_S = 1.0
_DISCOVERY_S = 3.0
_OK, _WARN, _ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_STATUS_LEVELS = {Status.TRACKING: _OK, Status.STILL: _OK, Status.LOST: _ERROR, Status.STALLED: _ERROR}
_TRUST_LEVELS = {Trust.GOOD: _OK, Trust.DOUBTFUL: _WARN, Trust.FAILED: _ERROR}


class Diagnostics:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._name = node.get_name()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._sent: tuple[object, ...] = ()
        self._sent_s = -math.inf
        self._silent: dict[str, str] = {}
        """What was said of each silent topic."""

    def update(self, answer: Answer, obstacle: str, streams: list[Stream]) -> None:
        """`obstacle` is what the node itself is waiting for, if anything."""
        for stream in streams:
            self._watch(stream)
        state = (obstacle, answer.runs, answer.status, answer.trust, len(answer.findings), *self._silent)
        if state == self._sent and time.monotonic() < self._sent_s + _PERIOD_S:
            return
        self._sent = state
        self._sent_s = time.monotonic()
        message = DiagnosticArray(status=[self._odometry(answer, obstacle), self._trust(answer)])
        message.status += map(self._topic, streams)
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _odometry(self, answer: Answer, obstacle: str) -> DiagnosticStatus:
        values = {"resets": str(max(answer.runs - 1, 0))}
        if pose := answer.pose:
            delay_s = (pose.time_ns - pose.image_time_ns) / 1e9 - pose.calibration.time_offset_s
            values |= {"delay_s": f"{delay_s:.3f}", "tracks": str(pose.tracks)}
        level = _WARN if obstacle else _STATUS_LEVELS.get(answer.status, _WARN)
        return self._status("odometry", level, obstacle or answer.status.value, list(values.items()))

    def _trust(self, answer: Answer) -> DiagnosticStatus:
        findings = [(kind, rest) for kind, _, rest in (line.partition(", ") for line in answer.findings)]
        return self._status("trust", _TRUST_LEVELS[answer.trust], answer.trust.value, findings)

    def _topic(self, stream: Stream) -> DiagnosticStatus:
        values = [("messages", str(stream.count)), ("rate_hz", f"{1 / stream.period_s:.1f}")]
        if complaint := self._silent.get(stream.topic):
            return self._status(stream.topic, _ERROR, complaint, values)
        return self._status(stream.topic, *((_OK, "arriving") if stream.count else (_WARN, "waiting")), values)

    def _status(self, part: str, level: bytes, message: str, values: list[tuple[str, str]]) -> DiagnosticStatus:
        pairs = [KeyValue(key=key, value=value) for key, value in values]
        name = f"{self._name}: {part}"
        return DiagnosticStatus(level=level, name=name, message=message, hardware_id=self._name, values=pairs)

    def _watch(self, stream: Stream) -> None:
        is_silent = stream.silence_s > (SILENCE_S if stream.count else _DISCOVERY_S)
        if is_silent and stream.topic not in self._silent:
            self._silent[stream.topic] = self._complaint(stream)
            logger.warning("%s", self._silent[stream.topic])
        elif not is_silent and stream.topic in self._silent:
            del self._silent[stream.topic]
            logger.info("%s is arriving.", stream.topic)

    def _complaint(self, stream: Stream) -> str:
        if stream.count:
            return f"{stream.topic} has fallen silent."
        if publishers := self._node.get_publishers_info_by_topic(stream.topic):
            return (
                f"{stream.topic} is silent, though {publishers[0].node_name} offers it as {publishers[0].topic_type}."
            )
        others = [
            topic
            for topic, types in self._node.get_topic_names_and_types()
            if types[0].endswith(("Image", "/Imu"))
            and self._node.count_publishers(topic)
            and not topic.startswith(self._node.get_fully_qualified_name())
        ]
        way_out = f"There are {', '.join(others)}." if others else "Is the driver running, with this ROS_DOMAIN_ID?"
        return f"{stream.topic} is silent: nothing publishes it. {way_out}"
