"""`codevio ros`."""

import platform
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import tyro

from codevio_jax.cli._estimator_options import EstimatorOptions
from codevio_jax.cli._runtime import prepare_to_estimate
from codevio_jax.errors import InputError
from codevio_jax.recordings.choices import Choices
from codevio_jax.ros.settings import Settings


@dataclass(frozen=True, kw_only=True)
class _Options(EstimatorOptions):
    """Run live as a ROS 2 node, until Ctrl-C. Whatever follows --ros-args goes to ROS."""

    camera: Annotated[str, tyro.conf.arg(metavar="TOPIC")]
    """Of Image or CompressedImage messages. cam1=TOPIC says which camera of the calibration it is."""
    imu_topic: Annotated[str, tyro.conf.arg(metavar="TOPIC")]
    """Of Imu messages that hold both the gyro and the accelerometer."""
    second_camera: Annotated[str | None, tyro.conf.arg(metavar="TOPIC")] = None
    """As --camera, for stereo."""
    calib: Annotated[tuple[Path, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="FILE")] = ()
    """A calibration file; may be repeated. What they leave open is taken from camera_info and /tf_static."""
    mask: Annotated[Path | None, tyro.conf.arg(metavar="IMAGE")] = None
    """An image of the first camera's size. The pixels where it is not black are ignored."""
    odom_frame: Annotated[str, tyro.conf.arg(metavar="FRAME")] = "odom"
    """The name of the world, whose z is up."""
    map_frame: Annotated[str, tyro.conf.arg(metavar="FRAME")] = "map"
    """Its parent, with --loops or --map."""
    base_frame: Annotated[str | None, tyro.conf.arg(metavar="FRAME")] = None
    """Whose motion is published. Default: base_link, or else the top of the IMU's tree in /tf_static."""
    no_tf: bool = False
    """Leave the transforms between these frames to other nodes."""
    out: Annotated[Path | None, tyro.conf.arg(metavar="DIR")] = None
    """Also write a run's folder. After a reset, the next run goes to DIR/reset-1, and so on."""
    overwrite: bool = False
    """Replace an earlier run in DIR."""


def main(arguments: list[str]) -> None:
    split = arguments.index("--ros-args") if "--ros-args" in arguments else len(arguments)
    options = tyro.cli(_Options, args=arguments[:split], prog="codevio ros", config=(tyro.conf.FlagCreatePairsOff,))
    config = options.settings()
    if config.stereo and options.second_camera is None:
        raise InputError(f"{options.config} asks for stereo. Name the second camera's topic with --second-camera.")
    settings = Settings(
        config=replace(config, stereo=options.second_camera is not None),
        choices=Choices(camera=options.camera, imu_topic=options.imu_topic, second_camera=options.second_camera),
        calib=options.calib,
        mask=options.mask,
        odom_frame=options.odom_frame,
        map_frame=options.map_frame,
        base_frame=options.base_frame,
        publishes_tf=not options.no_tf,
        out=options.out,
        overwrite=options.overwrite,
    )
    try:
        from codevio_jax.ros.node import run_node
    except ImportError as error:
        raise InputError(
            f"This command needs your own ROS 2, but cannot import it: {str(error).splitlines()[0]}. Run `source "
            "/opt/ros/DISTRO/setup.bash` first, for Jazzy or later, and install codevio in a virtual environment that "
            "ROS's own Python made with `python3 -m venv --system-site-packages`. "
            f"This is Python {platform.python_version()}."
        ) from None
    run_node(settings, arguments[split:], prepare_to_estimate)
