"""`codevio ros` in a process of its own, against real ROS 2. The player waits for it, so no machine is too slow."""

import json
import os
import signal
from itertools import groupby, pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: run bash .ci/check-ros")

from nav_msgs.msg import Odometry
from odometry.flights import Imu, render, tour
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation
from sensor_msgs import msg as sensor_msgs
from std_srvs.srv import Trigger

from codevio_jax.evaluation import align
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.recordings import read_tum
from codevio_jax.ros import messages
from codevio_jax.ros.outputs import CAMERA_FRAME
from codevio_jax.sim import Sensors, simulate_flight

IMU, CAMERA, INFO = "/imu", "/camera/image_raw", "/camera/camera_info"
ODOMETRY, DEPTH, DEPTH_INFO, MAP = (
    f"/codevio/{name}" for name in ("odometry", "depth/image", "depth/camera_info", "map")
)
TOPICS = ("--camera", CAMERA, "--imu-topic", IMU)


def camchain(path, *cameras, lenses=True):
    """Kalibr's file."""
    entries = [{"T_cam_imu": np.linalg.inv(mounted.imu_from_camera).tolist()} for mounted in cameras]
    for entry, camera in zip(entries, (mounted.camera for mounted in cameras), strict=True) if lenses else ():
        entry |= {"camera_model": "pinhole", "distortion_model": "radtan", "resolution": [camera.width, camera.height]}
        entry |= {"intrinsics": camera.intrinsics[:4], "distortion_coeffs": camera.intrinsics[4:8]}
    path.write_text(json.dumps({f"cam{index}": entry for index, entry in enumerate(entries)}))
    return "--calib", path


def camera_info(camera):
    info = messages.camera_info(messages.header(0, "camera_optical"), camera)
    info.d = camera.intrinsics[4:]
    return info


def play(ros, player, clip, images=None):
    """Half a second at a time, each once the estimator has worked off the last. `images` gives a sample's messages."""
    images = images or (lambda sample: [(CAMERA, ros.image_message(*sample))])

    def has_caught_up():
        has_all = int(player.values(IMU)["messages"]) == player.published[IMU]
        return has_all and float(player.values("odometry").get("delay_s", "inf")) < 0.15

    for _, samples in groupby(clip.samples(), key=lambda sample: clip.seconds(sample.time_ns) // 0.5):
        stamped = [
            (sample.time_ns, *item)
            for sample in samples
            for item in ([(IMU, ros.imu_message(*sample))] if isinstance(sample, Imu) else images(sample))
        ]
        list(player.play(stamped))
        player.wait_until(has_caught_up)


def pose_of(position, orientation):
    rotation = Rotation.from_quat([orientation.x, orientation.y, orientation.z, orientation.w])
    return pose_matrix(rotation.as_matrix(), np.array(xyz(position)))


def xyz(vector):
    return [vector.x, vector.y, vector.z]


def against_truth(clip, odometry, imu_from_child=None):
    """The RMS errors of position and of the twist's two parts, and the alignment."""
    imu_from_child = np.eye(4) if imu_from_child is None else imu_from_child
    times_ns = np.array([messages.time_ns_of(message) for message in odometry])
    before, true, after = (
        clip.flight.state_at(times_ns + ns).world_from_imu @ imu_from_child for ns in (-1000, 0, 1000)
    )
    rates = np.linalg.solve(true, (after - before) / 2e-6)
    positions = np.array([xyz(message.pose.pose.position) for message in odometry])
    room_from_odom = align(positions, true[:, :3, 3], "posyaw")
    errors = [
        room_from_odom.apply(positions) - true[:, :3, 3],
        [xyz(message.twist.twist.linear) for message in odometry] - rates[:, :3, 3],
        [xyz(message.twist.twist.angular) for message in odometry] - rates[:, [2, 0, 1], [1, 2, 0]],
    ]
    return *np.sqrt(np.mean(np.sum(np.square(errors), axis=2), axis=1)), room_from_odom


@pytest.fixture(scope="module")
def clip():
    return tour("clean", 4.5)


@pytest.fixture(scope="module")
def session(ros, clip, tmp_path_factory):
    """A flight whose lens is only on camera_info. It loops, is reset, and is ended by Ctrl-C."""
    folder = tmp_path_factory.mktemp("node")
    calibration = clip.flight.stated_calibration
    options = [*TOPICS, *camchain(folder / "mount.yaml", calibration, lenses=False), "--out", folder / "run"]
    seen = SimpleNamespace(out=folder / "run")
    with ros.node_and_player(options, folder / "log") as player:
        outputs = {ODOMETRY: Odometry, DEPTH: sensor_msgs.Image, DEPTH_INFO: sensor_msgs.CameraInfo}
        for topic, kind in (outputs | {MAP: sensor_msgs.PointCloud2}).items():
            player.listen(topic, kind)
        reset = player.node.create_client(Trigger, "/codevio/reset")
        player.wait_until(reset.service_is_ready)

        def call_reset():
            future = reset.call_async(Trigger.Request())
            player.wait_until(future.done)
            return future.result()

        seen.early_reset = call_reset()
        player.wait_until(lambda: "silent" in player.health(IMU).message and "Waiting for the" in player.log)
        seen.waiting = player.health("odometry"), player.health(IMU)
        for topic, kind in {IMU: sensor_msgs.Imu, CAMERA: sensor_msgs.Image, INFO: sensor_msgs.CameraInfo}.items():
            player.offer(topic, kind)
        seen.qos = [player.node.get_subscriptions_info_by_topic(topic)[0].qos_profile for topic in (IMU, CAMERA)]
        while "calibration" in player.health("odometry").message:
            player.publish(INFO, camera_info(calibration.camera))
            player.spin(0.1)
        player.wait_until_ready()

        def with_bad_ones(sample):
            """An image that is cut short, one that comes twice, and one whose stamp is alone in going back."""
            image = (CAMERA, ros.image_message(*sample))
            if sample is not clip.images[30]:
                return [image]
            short, stray = ros.image_message(*sample), ros.image_message(1, sample.image)
            short.data = short.data[:100]
            return [(CAMERA, short), image, image, (CAMERA, stray)]

        play(ros, player, clip._replace(imu=clip.imu[:-5], images=clip.images[:-1]), with_bad_ones)
        for sample in clip.imu[-5:]:  # In a burst, which a busy machine makes of the others, only the newest get any.
            player.publish(IMU, ros.imu_message(*sample))
        player.wait_until(lambda: messages.time_ns_of(player.heard[ODOMETRY][-1]) == clip.imu[-1].time_ns)
        player.wait_until(lambda: any(cloud.width > 1000 for cloud in player.heard[MAP]))
        player.wait_until(lambda: len(player.heard[DEPTH]) == len(player.heard[DEPTH_INFO]) > 0)
        player.wait_until(lambda: player.health("odometry").message == "stalled" and player.health(IMU).level == b"\2")
        seen.stalled = player.health("odometry"), player.health("trust"), player.health(IMU)
        seen.first = {topic: list(heard) for topic, heard in player.heard.items()}

        seen.again = []
        for is_reset in (False, True):
            player.spin(0.2)
            player.heard[ODOMETRY].clear()
            seen.reset = call_reset() if is_reset else None
            play(ros, player, clip.until(1.5))
            seen.again.append(list(player.heard[ODOMETRY]))
        seen.resets = int(player.values("odometry")["resets"])
        seen.exit_status = player.interrupt()
        seen.log = player.log
    return seen


def test_it_says_what_it_waits_for(session):
    odometry, imu = session.waiting
    assert odometry.level == odometry.WARN and INFO in odometry.message and INFO in session.log
    assert imu.level == imu.ERROR and "nothing publishes it" in imu.message and imu.message in session.log
    assert not session.early_reset.success and "calibration" in session.early_reset.message


def test_it_subscribes_as_to_sensor_data(session):
    kinds = {(qos.reliability, qos.durability) for qos in session.qos}
    assert kinds == {(ReliabilityPolicy.BEST_EFFORT, DurabilityPolicy.VOLATILE)}


def test_each_imu_message_gets_odometry_of_its_stamp_with_the_twist_in_the_childs_frame(clip, session):
    odometry = session.first[ODOMETRY]
    times_ns = [messages.time_ns_of(message) for message in odometry]
    imu_ns = [sample.time_ns for sample in clip.imu]
    assert times_ns == sorted(set(times_ns) & set(imu_ns)) and times_ns[-5:] == imu_ns[-5:]
    assert clip.seconds(times_ns[0]) < 2 and (odometry[0].header.frame_id, odometry[0].child_frame_id) == (
        "odom",
        "imu",
    )
    position_m, linear_m_s, angular_rad_s, _ = against_truth(clip, odometry)
    assert position_m < 0.03 and linear_m_s < 0.05 and angular_rad_s < 0.02
    for covariance in (odometry[-1].pose.covariance, odometry[-1].twist.covariance):
        assert np.linalg.eigvalsh(covariance.reshape(6, 6)).min() > 0


def test_the_depth_images_and_the_map_show_the_room(clip, session):
    image, info = session.first[DEPTH][-1], session.first[DEPTH_INFO][-1]
    assert image.header == info.header and image.header.frame_id == CAMERA_FRAME
    assert (image.encoding, image.width, image.height) == ("32FC1", info.width, info.height)
    depth = np.frombuffer(image.data, "<f4").reshape(image.height, image.width)[::8, ::8].ravel()
    rows, columns = np.mgrid[: image.height : 8, : image.width : 8].reshape(2, -1)
    rays = np.linalg.solve(info.k.reshape(3, 3), [columns, rows, np.ones(len(rows))]).T
    camera = clip.flight.world_from_camera(messages.time_ns_of(image))
    assert np.nanmedian(np.abs(depth / clip.flight.room.cast(camera[:3, 3], rays @ camera[:3, :3].T) - 1)) < 0.25

    cloud = session.first[MAP][-1]
    assert cloud.header.frame_id == "odom" and [field.name for field in cloud.fields] == ["x", "y", "z", "rgb"]
    points = against_truth(clip, session.first[ODOMETRY])[-1].apply(
        np.frombuffer(cloud.data, "<f4").reshape(-1, 4)[:, :3]
    )
    room = clip.flight.room
    assert len(points) == cloud.width > 1000 and np.median(room.clearance(points)) < 0.1
    assert np.mean(np.all((points > room.low - 0.5) & (points < room.high + 0.5), axis=1)) > 0.8


def test_bad_images_are_named_and_cost_nothing_else(session):
    assert "too few bytes" in session.log and "is not after the one before" in session.log


def test_a_dead_imu_shows_in_the_diagnostics(session):
    odometry, trust, imu = session.stalled
    assert odometry.level == odometry.ERROR and imu.message == f"{IMU} has fallen silent."
    assert (trust.level, trust.message) == (trust.WARN, "doubtful") and "imu-silent" in [
        each.key for each in trust.values
    ]


def test_a_loop_and_a_reset_each_begin_at_a_new_origin(clip, session):
    assert session.reset.success and "as when a bag loops" in session.log and session.resets == 2
    assert np.linalg.norm(xyz(session.first[ODOMETRY][-1].pose.pose.position)) > 0.5
    for odometry in session.again:
        assert all(a < b for a, b in pairwise(map(messages.time_ns_of, odometry)))
        assert np.linalg.norm(xyz(odometry[0].pose.pose.position)) < 0.05


def test_ctrl_c_ends_it_cleanly_with_a_whole_folder_for_each_run(clip, session):
    assert session.exit_status == 0 and "Traceback" not in session.log
    for folder in (session.out, session.out / "reset-1", session.out / "reset-2"):
        summary = json.loads((folder / "summary.json").read_text())
        assert summary["poses"] == len(read_tum(folder / "trajectory.txt")) > 10 and summary["trust"] == "good"
    lens = json.loads((session.out / "summary.json").read_text())["calibration"]["camera"]["intrinsics"]
    np.testing.assert_allclose(lens, clip.flight.stated_calibration.camera.intrinsics, rtol=0.02, atol=0.02)
    assert (session.out / "mesh.ply").exists() and (session.out / "states.csv").exists()


def test_two_compressed_cameras_under_a_namespace_and_the_folder_outlives_a_killed_node(ros, tmp_path):
    clip = render(simulate_flight(seconds=2.5, sensors=Sensors(stereo=True)))
    calibration = clip.flight.stated_calibration
    left, right = "/robot/left/image/compressed", "/robot/right/png"
    options = ["--camera", "cam0=left/image/compressed", "--second-camera", f"cam1={right}", "--imu-topic", IMU]
    options += [*camchain(tmp_path / "rig.yaml", calibration, calibration.second_camera), "--out", tmp_path / "run"]

    def pair(sample):
        index = clip.flight.image_times_ns.tolist().index(sample.time_ns)
        second = ros.image_message(sample.time_ns + 1000, clip.flight.render_second(index), as_png=True)
        return [(left, ros.image_message(*sample, as_png=True)), (right, second)][:: 1 if index % 2 else -1]

    with ros.node_and_player([*options, "--ros-args", "-r", "__ns:=/robot"], tmp_path / "log") as player:
        player.listen(f"/robot{ODOMETRY}", Odometry)
        player.listen(f"/robot{DEPTH}", sensor_msgs.Image)
        player.offer(IMU, sensor_msgs.Imu)
        for topic in (left, right):
            player.offer(topic, sensor_msgs.CompressedImage)
        player.wait_until_ready()
        play(ros, player, clip, pair)
        os.kill(player.process.pid, signal.SIGKILL)
        player.process.wait()
        player.process = SimpleNamespace(poll=lambda: None)
        player.wait_until((tmp_path / "run" / "summary.json").exists)
    assert against_truth(clip, player.heard[f"/robot{ODOMETRY}"])[0] < 0.02
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["settings"]["stereo"] and summary["findings"] == []
    # Only matches in the second camera's images can move it against the first.
    found = summary["calibration"]
    first_from_second = np.linalg.solve(found["imu_from_camera"], found["second_camera"]["imu_from_camera"])
    stated = np.linalg.solve(calibration.imu_from_camera, calibration.second_camera.imu_from_camera)
    assert 1e-6 < np.abs(first_from_second - stated).max() < 0.01


def test_images_of_another_size_end_it_with_the_cause_and_leave_no_process(ros, clip, tmp_path):
    options = [*TOPICS, *camchain(tmp_path / "rig.yaml", clip.flight.stated_calibration)]
    with ros.node_and_player(options, tmp_path / "log") as player:
        player.offer(CAMERA, sensor_msgs.Image)
        player.wait_until_ready()
        node = player.process.pid
        children = Path(f"/proc/{node}/task/{node}/children").read_text().split()
        (estimator,) = (pid for pid in children if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes())
        while player.process.poll() is None:
            player.publish(CAMERA, ros.image_message(10**9, np.zeros((48, 64), np.uint8)))
            player.spin(0.1)
        assert player.process.returncode == 2 and "are 64 x 48, but the calibration is for 752 x 480" in player.log
        assert not Path(f"/proc/{estimator}").exists()


@pytest.mark.skipif(
    messages.TFMessage is None, reason="this ROS has no tf2_msgs: test_messages.py covers their content"
)
def test_a_driver_that_publishes_its_tree_needs_no_file(ros, clip, tmp_path):
    calibration = clip.flight.stated_calibration
    base_from_imu = pose_matrix(exp(np.array([0.4, -1.0, 0.3])), np.array([0.3, -0.1, 0.2]))
    tree = {"imu": base_from_imu, "camera_optical": base_from_imu @ calibration.imu_from_camera}
    links = [messages.transform(messages.header(0, "camera_link"), *item) for item in tree.items()]
    latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    with ros.node_and_player([*TOPICS, "--loops"], tmp_path / "log") as player:
        player.listen(ODOMETRY, Odometry)
        player.listen("/tf", messages.TFMessage)
        player.listen("/tf_static", messages.TFMessage, latched)
        player.offer("/tf_static", messages.TFMessage, latched)
        player.publish("/tf_static", messages.TFMessage(transforms=links))
        for topic, kind in {IMU: sensor_msgs.Imu, CAMERA: sensor_msgs.Image, INFO: sensor_msgs.CameraInfo}.items():
            player.offer(topic, kind)
        while "calibration" in player.health("odometry").message:
            player.publish(INFO, camera_info(calibration.camera))
            player.publish(IMU, ros.imu_message(*clip.imu[0]))
            player.spin(0.1)
        player.wait_until_ready()
        play(ros, player, clip.until(3.0))
        player.wait_until(lambda: len(player.heard["/tf"]) == len(player.heard[ODOMETRY]))
    odometry = player.heard[ODOMETRY]
    position_m, linear_m_s, angular_rad_s, _ = against_truth(clip, odometry, np.linalg.inv(base_from_imu))
    assert position_m < 0.03 and linear_m_s < 0.05 and angular_rad_s < 0.02
    moving, correction = player.heard["/tf"][-1].transforms
    assert (correction.header.frame_id, correction.child_frame_id) == ("map", "odom")
    assert correction.header.stamp == moving.header.stamp
    assert (moving.header, moving.child_frame_id) == (odometry[-1].header, "camera_link")
    (mount,) = player.heard["/tf_static"][-1].transforms
    assert (mount.header.frame_id, mount.child_frame_id) == ("camera_link", CAMERA_FRAME)
    found = pose_of(mount.transform.translation, mount.transform.rotation)
    np.testing.assert_allclose(found, tree["camera_optical"], atol=1e-6)
