"""What passes between the node and the estimator's process: one `Answer` for each `Request`."""

from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Calibration, Camera
from codevio_jax.estimates import Estimate, Status
from codevio_jax.findings import Trust
from codevio_jax.ros.streams import Shot

CLOUD_POINT = np.dtype([("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("rgb", "<u4")])


class Reading(NamedTuple):
    time_ns: int
    gyro: tuple[float, ...]
    accel: tuple[float, ...]


Input = Reading | Shot | Calibration
"""A calibration begins a new run."""


class Request(NamedTuple):
    inputs: list[Input]
    wants_depth: bool = False
    wants_map: bool = False
    is_last: bool = False


class Depth(NamedTuple):
    time_ns: int
    """On the IMU's clock."""
    camera: Camera
    metres: np.ndarray


class Answer(NamedTuple):
    runs: int = 0
    """How many have been begun. The rest is of the last."""
    status: Status = Status.INITIALIZING
    pose: Estimate | None = None
    """`Odometry.latest_pose`."""
    trust: Trust = Trust.GOOD
    findings: tuple[str, ...] = ()
    depth: Depth | None = None
    cloud: np.ndarray | None = None
    """Of `CLOUD_POINT`. This and the depth come only when they are new and wanted."""
    log: tuple[tuple[int, str], ...] = ()
    """Levels and messages."""
    error: Exception | None = None
    """It ends the node."""
