"""Users' files in: ASL folders and zips, ROS bags, videos, calibrations and trajectories."""

from codevio_jax.recordings.checks import check_recording
from codevio_jax.recordings.opening import open_recording, read_asl_calibration, read_calibration
from codevio_jax.recordings.recording import Recording
from codevio_jax.recordings.samples.streams import ImageSample, ImuSample
from codevio_jax.recordings.second_camera import ImagePair
from codevio_jax.recordings.trajectory import Trajectory, has_ground_truth, read_ground_truth, read_tum

__all__ = [
    "ImagePair",
    "ImageSample",
    "ImuSample",
    "Recording",
    "Trajectory",
    "check_recording",
    "has_ground_truth",
    "open_recording",
    "read_asl_calibration",
    "read_calibration",
    "read_ground_truth",
    "read_tum",
]
