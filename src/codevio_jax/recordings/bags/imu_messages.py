"""Which readings an Imu message holds. Many drivers send the gyro and the accelerometer in messages of their own."""

from itertools import islice
from typing import Any, NamedTuple

from codevio_jax.recordings.bags.bag import Bag

GYRO = "angular_velocity"
ACCEL = "linear_acceleration"
_MESSAGES_SEEN = 100


class ImuTopics(NamedTuple):
    gyro: str
    accel: str
    are_apart: bool = False
    """Whether the two come in separate messages, on one topic or two."""


class Holdings(NamedTuple):
    """What a topic's first messages hold."""

    has_gyro: bool
    has_accel: bool
    turns: bool
    """Whether the gyro reads anything but zero."""
    are_apart: bool

    @classmethod
    def of(cls, bag: Bag, topic: str) -> "Holdings":
        messages = list(islice(bag.contents(topic), _MESSAGES_SEEN))
        gyro = [reading(message, GYRO) for message in messages]
        accel = [reading(message, ACCEL) for message in messages]
        return cls(
            has_gyro=any(gyro) or not messages,
            has_accel=any(map(any, accel)) or not messages,  # Gravity never reads zero, even if it is not marked.
            turns=any(map(any, gyro)),
            are_apart=not all(gyro) or not all(accel),
        )


def reading(message: Any, vector: str) -> tuple[float, ...]:
    """Empty if there is none.

    ROS marks that by a covariance that starts with -1. But so do drivers that only lack the covariance, so the vector
    must be zero too.
    """
    value = getattr(message, vector)
    values = (value.x, value.y, value.z)
    return () if not any(values) and getattr(message, f"{vector}_covariance")[0] == -1 else values
