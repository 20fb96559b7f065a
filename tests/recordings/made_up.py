"""A tiny recording with known content, and writers that save it as a folder or a bag."""

from dataclasses import dataclass, replace
from functools import cache

import cv2
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from codevio_jax.recordings import ImageSample, ImuSample

START_NS = 1_403_715_284_762_142_976
IMU_HEADER = (
    "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y [rad s^-1],w_RS_S_z [rad s^-1],"
    "a_RS_S_x [m s^-2],a_RS_S_y [m s^-2],a_RS_S_z [m s^-2]"
)
IMU_FROM_CAMERA = np.array([[0, 0, 1, 0.1], [-1, 0, 0, 0.02], [0, -1, 0, -0.03], [0, 0, 0, 1.0]])
CAMERA_YAML = f"""sensor_type: camera
T_BS:
  cols: 4
  rows: 4
  data: {IMU_FROM_CAMERA.ravel().tolist()}
resolution: [64, 48]
camera_model: pinhole
intrinsics: [50.0, 51.0, 31.5, 23.5]
distortion_model: radial-tangential
distortion_coefficients: [-0.1, 0.01, 1e-4, 1e-12]
"""
IMU_YAML = """gyroscope_noise_density: 2e-4
gyroscope_random_walk: 2e-5
accelerometer_noise_density: 2e-3
accelerometer_random_walk: 3e-3
"""
BAG_KINDS = ("ros1", "ros1-bz2", "ros1-lz4", "sqlite", "sqlite-message", "sqlite-file", "mcap", "mcap-storage")


@dataclass(frozen=True)
class Content:
    imu_times_ns: np.ndarray
    imu: np.ndarray
    image_times_ns: np.ndarray
    images: list

    def changed(self, **changes):
        return replace(self, **changes)


def make_content(seconds=2.0, imu_hz=200, camera_hz=10, peak_rate=0.8):
    """A rig that rocks about its x axis, so gravity turns as the gyro says."""
    rng = np.random.default_rng(0)
    t = np.arange(-0.1, seconds + 0.1, 1 / imu_hz)
    roll, zero = peak_rate * np.sin(2 * t) / 2, np.zeros_like(t)
    exact = np.column_stack([peak_rate * np.cos(2 * t), zero, zero, zero, 9.81 * np.sin(roll), 9.81 * np.cos(roll)])
    image_t = np.arange(0, seconds, 1 / camera_hz)
    images = list(rng.integers(0, 256, (len(image_t), 48, 64), np.uint8))
    return Content(_stamps(t), exact + rng.normal(0, 0.003, exact.shape), _stamps(image_t), images)


def _stamps(seconds):
    return START_NS + np.round(seconds * 1e9).astype(np.int64)


def imu_lines(content):
    return [
        ",".join(map(repr, [t, *row]))
        for t, row in zip(content.imu_times_ns.tolist(), content.imu.tolist(), strict=True)
    ]


def write_asl(folder, content, imu_header=IMU_HEADER):
    camera, imu = folder / "mav0/cam0", folder / "mav0/imu0"
    (camera / "data").mkdir(parents=True)
    imu.mkdir()
    (camera / "sensor.yaml").write_text(CAMERA_YAML)
    (imu / "sensor.yaml").write_text(IMU_YAML)
    (imu / "data.csv").write_text("\n".join([imu_header, *imu_lines(content), ""]))
    rows = [f"{t},{t}.png" for t in content.image_times_ns]
    (camera / "data.csv").write_text("\n".join(["#timestamp [ns],filename", *rows, ""]))
    for time_ns, image in zip(content.image_times_ns, content.images, strict=True):
        cv2.imwrite(str(camera / f"data/{time_ns}.png"), image)
    return folder


def content_of(recording, start_s=None, end_s=None, colour=False):
    samples = list(recording.samples(start_s, end_s, colour=colour))
    imu, images = ([s for s in samples if isinstance(s, kind)] for kind in (ImuSample, ImageSample))
    values = np.array([[*s.gyro, *s.accel] for s in imu])
    return Content(
        np.array([s.time_ns for s in imu]), values, np.array([s.time_ns for s in images]), [s.load() for s in images]
    )


def assert_same(found, expected):
    assert np.array_equal(found.imu_times_ns, expected.imu_times_ns)
    assert np.array_equal(found.imu, expected.imu)
    assert np.array_equal(found.image_times_ns, expected.image_times_ns)
    assert all(a.dtype == np.uint8 and np.array_equal(a, b) for a, b in zip(found.images, expected.images, strict=True))


@cache
def _store(is_ros1):
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))
    return store


def raw_image(image, encoding="mono8", padding=0, is_bigendian=0):
    rows = np.pad(np.ascontiguousarray(image).reshape(len(image), -1).view(np.uint8), ((0, 0), (0, padding)))
    size = {"height": image.shape[0], "width": image.shape[1], "step": rows.shape[1]}
    return "Image", {**size, "encoding": encoding, "is_bigendian": is_bigendian, "data": rows.ravel()}


def compressed_image(data):
    return "CompressedImage", {"format": "mono8; png compressed", "data": np.frombuffer(data, np.uint8)}


def messages_of(content, encode=raw_image, camera="/cam0/image_raw", imu="/imu0"):
    """As (topic, stamp, arrival, type, fields), in the order of arrival. Images take longer to arrive."""
    images = [
        (camera, t, t + 30_000_000, *encode(i))
        for t, i in zip(content.image_times_ns.tolist(), content.images, strict=True)
    ]
    samples = [
        (imu, t, t + 1_000_000, "Imu", row) for t, row in zip(content.imu_times_ns.tolist(), content.imu, strict=True)
    ]
    return sorted(images + samples, key=lambda message: message[2])


def write_bag(path, kind, messages, trailing=b""):
    is_ros1, connections = kind.startswith("ros1"), {}
    with _writer(path, kind) as writer:
        for topic, stamp_ns, arrival_ns, name, fields in messages:
            message_type, data = serialized(is_ros1, stamp_ns, name, fields)
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message_type, typestore=_store(is_ros1))
            writer.write(connections[topic], arrival_ns, data + trailing)
    return path


def serialized(is_ros1, stamp_ns, name, fields):
    """A message's type and bytes. Fields that are left out are zero, and an Imu's may be just its six readings."""
    store = _store(is_ros1)
    message_type = name if "/" in name else f"sensor_msgs/msg/{name}"
    fields = imu_fields(fields) if isinstance(fields, np.ndarray) else fields
    stamp = dict(zip(("sec", "nanosec"), divmod(stamp_ns, 10**9), strict=True))
    message = _built(store, message_type, {"header": {"stamp": stamp, "frame_id": fields.get("frame", "rig")}} | fields)
    return message_type, bytes((store.serialize_ros1 if is_ros1 else store.serialize_cdr)(message, message_type))


def imu_fields(row):
    return {"angular_velocity": vector(row[:3]), "linear_acceleration": vector(row[3:])}


def vector(values):
    return dict(zip("xyzw", values, strict=False))


def _writer(path, kind):
    container, _, compression = kind.upper().partition("-")
    if container == "ROS1":
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 20_000
        if compression:
            writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
        return writer
    plugin = rosbag2.StoragePlugin.MCAP if container == "MCAP" else rosbag2.StoragePlugin.SQLITE3
    writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    return writer


def _built(store, message_type, fields):
    values = {}
    for name, (node, details) in store.fielddefs[message_type][1]:
        given = fields.get(name.lower())
        if node.name == "NAME":
            values[name] = _built(store, details, given or {})
        elif node.name == "BASE":
            values[name] = given or ("" if details[0] == "string" else 0)
        elif details[0][0].name == "NAME":
            values[name] = [_built(store, details[0][1], item) for item in given]
        else:
            values[name] = np.asarray(np.zeros(details[1]) if given is None else given, details[0][1][0]).ravel()
    return store.types[message_type](**values)
