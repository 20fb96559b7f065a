"""Print the figures of live operation: `bash .ci/check-ros eval/live.py MH_05_flight`, on an idle machine.

The recording is an ASL folder with ground truth. It is run from its files, pushed through `Odometry`, and played to
`codevio ros` from this process, at each of the speeds.
"""

import argparse
import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from nav_msgs.msg import Odometry as OdometryMessage
from rclpy.serialization import deserialize_message
from ros_player import Player, image_message, imu_message, node_and_player
from sensor_msgs.msg import Image, Imu, PointCloud2

from codevio_jax import Odometry, open_recording
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.evaluation import pose_errors
from codevio_jax.recordings import ImageSample, ImuSample, Recording, Trajectory, read_ground_truth, read_tum
from codevio_jax.ros.messages import time_ns_of

IMU, CAMERA = "/imu", "/camera/image_raw"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--speeds", type=float, nargs="+", default=[1.0, 3.0])
    parser.add_argument("--node-only", action="store_true", help="leave out `codevio run` and `latest_pose`")
    arguments = parser.parse_args()
    recording = open_recording(arguments.recording)
    truth = read_ground_truth(arguments.recording)
    with tempfile.TemporaryDirectory() as scratch:
        if not arguments.node_only:
            command = [sys.executable, "-m", "codevio_jax", "run", arguments.recording, "--out", Path(scratch, "run")]
            subprocess.run(command, check=True, capture_output=True)
            print(f"codevio run\n  ATE {ate_m(read_tum(Path(scratch, 'run', 'trajectory.txt')), truth):.3f} m")
            measure_latest_pose(recording)
        messages = messages_of(recording)
        gc.freeze()
        for speed in arguments.speeds:
            measure_node(arguments.recording, messages, truth, speed, Path(scratch, f"speed-{speed}"))


def ate_m(estimate: Trajectory, truth: Trajectory) -> float:
    errors = pose_errors(estimate, truth)
    return float(np.sqrt(np.mean(np.sum((errors.estimated - errors.true)[:, :3, 3] ** 2, axis=1))))


def spread(values: Any, unit: str) -> str:
    median, high, worst = np.percentile(values, [50, 99, 100])
    return f"median {median:.2f} {unit}, 99th percentile {high:.2f}, worst {worst:.2f}"


def measure_latest_pose(recording: Recording) -> None:
    use_compilation_cache()
    odometry = Odometry(recording.calibration)
    estimates, positions, calls_ms = [], {}, []
    for sample in recording.samples():
        if isinstance(sample, ImuSample):
            odometry.add_imu(*sample)
            start_s = time.perf_counter()
            if pose := odometry.latest_pose():
                calls_ms.append(1000 * (time.perf_counter() - start_s))
                positions[pose.time_ns] = pose.pose[:3, 3]
        elif (image := sample.load()) is not None:
            estimates += odometry.add_image(sample.time_ns, image)
    odometry.finish()
    apart_cm = [100 * np.linalg.norm(positions[e.time_ns] - e.pose[:3, 3]) for e in estimates if e.time_ns in positions]
    print(f"latest_pose, at every IMU sample\n  A call: mean {np.mean(calls_ms):.2f} ms, {spread(calls_ms, 'ms')}")
    print(f"  From the estimate that follows: {spread(apart_cm, 'cm')}", flush=True)


def messages_of(recording: Recording) -> list[tuple[int, str, Any]]:
    """Made beforehand, so that the player takes little of the two cores. The IMU ends with the images."""
    messages = []
    for sample in recording.samples():
        if not isinstance(sample, ImageSample):
            messages.append((sample.time_ns, IMU, imu_message(*sample)))
        elif (image := sample.load()) is not None:
            messages.append((sample.time_ns, CAMERA, image_message(sample.time_ns, image)))
    last_ns = max(time_ns for time_ns, topic, _ in messages if topic == CAMERA)
    return [message for message in messages if message[0] < last_ns + 50_000_000]


def usage(player: Player) -> np.ndarray:
    """Rows of processor seconds and resident MB: for this process, the node, and the estimator's."""
    node = player.process.pid
    estimator = Path(f"/proc/{node}/task/{node}/children").read_text().split()[-1]
    stats = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in ("self", node, estimator)]
    ticks_and_pages = np.array([[int(stat[11]) + int(stat[12]), int(stat[21])] for stat in stats])
    return ticks_and_pages * [1 / os.sysconf("SC_CLK_TCK"), os.sysconf("SC_PAGE_SIZE") / 1e6]


def measure_node(path: Path, messages: list[tuple[int, str, Any]], truth: Trajectory, speed: float, out: Path) -> None:
    """With all that a user could ask of it at once: depth, the map and a run's folder."""
    calibration = [word for name in ("cam0", "imu0") for word in ("--calib", path / "mav0" / name / "sensor.yaml")]
    options = [*calibration, "--camera", CAMERA, "--imu-topic", IMU, "--out", out]
    sent_s, usages = {}, []
    with node_and_player(options, out.with_suffix(".log")) as player:
        player.listen("/codevio/odometry", OdometryMessage, timed=True)
        player.listen("/codevio/depth/image", Image, timed=True)
        player.listen("/codevio/map", PointCloud2, timed=True)
        player.offer(IMU, Imu)
        player.offer(CAMERA, Image, qos=10)
        player.wait_until_ready()
        gc.disable()
        for index, (time_ns, topic) in enumerate(player.play(messages, speed)):
            if index % ((len(messages) - 1) // 4) == 0:
                usages.append(usage(player))
            if topic == IMU:
                sent_s[time_ns] = time.monotonic()
        player.spin(0.2)
        gc.enable()
        reports = [report.status[0] for report in player.heard["/diagnostics"]]
        player.interrupt()

    received = [(at_s, deserialize_message(data, OdometryMessage)) for at_s, data in player.heard["/codevio/odometry"]]
    times_ns = np.array([time_ns_of(message) for _, message in received])
    poses = [message.pose.pose for _, message in received]
    odometry = Trajectory(
        times_ns=times_ns,
        positions=np.array([[p.position.x, p.position.y, p.position.z] for p in poses]),
        quaternions_xyzw=np.array(
            [[p.orientation.x, p.orientation.y, p.orientation.z, p.orientation.w] for p in poses]
        ),
    )
    latencies_ms = [1000 * (at_s - sent_s[time_ns]) for (at_s, _), time_ns in zip(received, times_ns, strict=True)]
    delays_s = [float(pair.value) for report in reports for pair in report.values if pair.key == "delay_s"]
    summary = json.loads((out / "summary.json").read_text())
    images = sum(topic == CAMERA for _, topic, _ in messages)
    print(f"codevio ros, at {speed:g} times the speed")
    print(f"  ATE of the odometry {ate_m(odometry, truth):.3f} m", end="")
    print(f", and of trajectory.txt {ate_m(read_tum(out / 'trajectory.txt'), truth):.3f} m")
    print(f"  {len(received)} messages for the {sum(ns >= times_ns[0] for ns in sent_s)} IMU samples from the first on")
    print(f"  From an IMU message to its odometry: {spread(latencies_ms, 'ms')}")
    print(f"  Age of the newest image in it, on the sensors' clock, once a second: {spread(delays_s, 's')}")
    print(f"  Memory at each quarter: {', '.join(f'{each[1:, 1].sum():.0f}' for each in usages)} MB")
    cores = (usages[-1] - usages[0])[:, 0] / (max(sent_s.values()) - min(sent_s.values()))
    print("  Cores used: {:.2f} by the player, {:.2f} by the node, {:.2f} by the estimator".format(*cores))
    print(f"  {summary['frames']} of {images} images arrived. Poses: {summary['poses_by_status']}")
    print(f"  {len(player.heard['/codevio/depth/image'])} depth images, {len(player.heard['/codevio/map'])} maps")
    print(f"  Trust {summary['trust']}, findings {sorted({each['kind'] for each in summary['findings']})}", flush=True)


if __name__ == "__main__":
    main()
