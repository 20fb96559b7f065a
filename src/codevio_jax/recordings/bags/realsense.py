"""The factory calibration in a file of librealsense's own recorder.

Its ROS 1 bags have messages of the usual types. Its .db3 files have texts of the form `name=1;other=2,3`.
"""

import re
from typing import Any

import numpy as np

from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.recordings.bags.bag import Bag, printable
from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.document import Value, document_of
from codevio_jax.recordings.calibration_files.parts import Lens

TEXT = ("std_msgs/msg/String",)
STREAM = re.compile(r"(?P<stream>(?P<device>/device_\d+)/sensor_\d+/\w+)")
EXTRINSICS = re.compile(STREAM.pattern + r"(?P<reference>/tf/(ref_)?\d+)")
"""The topic of a transform that takes points of one of the device's reference frames to the stream's."""
_MAX_CHARACTERS = 2000


def fields_of(bag: Bag, topic: str, message: Any) -> Value:
    entries = (entry.partition("=") for entry in message.data[:_MAX_CHARACTERS].split(";"))
    fields = {name.strip(): text.split(",") if "," in text else text for name, _, text in entries}
    return document_of(fields, bag.path, printable(topic))


def lens_of(fields: Value) -> Lens:
    return parts.opencv_lens(
        fields,
        fields.get("model").text(),
        width=fields.get("width"),
        height=fields.get("height"),
        pinhole=parts.named_numbers(fields, "fx fy ppx ppy"),
        coefficients=list(fields.get("coeffs").numbers(5)),
    )


def stream_from_reference(fields: Value) -> np.ndarray:
    """The rotation is written column by column."""
    return pose_matrix(fields.get("rotation").numbers(9).reshape(3, 3).T, fields.get("translation").numbers(3))
