"""Which of a bag's topics are the camera and the IMU."""

import logging
import re
from collections.abc import Callable, Sequence
from functools import cache, partial

from codevio_jax.errors import InputError
from codevio_jax.recordings.bags.bag import Bag, printable
from codevio_jax.recordings.bags.imu_messages import Holdings, ImuTopics
from codevio_jax.recordings.calibration_files.merging import is_numbered

_LOGGER = logging.getLogger(__name__)
_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_IMU_TYPES = ("sensor_msgs/msg/Imu",)
_MAX_LISTED = 60
_GYRO_WORD = re.compile("gyro(scope)?", re.IGNORECASE)
_ACCEL_WORD = re.compile("acc(elerometer|el)?", re.IGNORECASE)
_PICTURE_WORDS = ("color", "colour", "rgb", "mono", "left", "right", "infra", "infrared", "ir", "fisheye")
_PAIR_WORDS = (
    ("left", "right"),
    *((f"{word}0", f"{word}1") for word in ("cam", "cam_", "camera", "camera_", "image")),
    *((f"{word}1", f"{word}2") for word in ("infra", "infrared_", "fisheye", "fisheye_")),
)


def require_both_sensors(bag: Bag) -> None:
    needed = (
        ("no images (sensor_msgs/Image or CompressedImage)", _IMAGE_TYPES),
        ("no IMU (sensor_msgs/Imu)", _IMU_TYPES),
    )
    if missing := [what for what, types in needed if not of_types(bag, types)]:
        holds = f"It holds:{_listing(bag, list(bag.topics))}" if bag.topics else "It holds no messages."
        raise InputError(f"{bag.path}: has {' and '.join(missing)}. A run needs a bag recorded with both. {holds}")


def choose_camera(bag: Bag, wanted: str | None, calibrated: dict[str, str | None], *, of_pair: bool = False) -> str:
    """`wanted` is a topic, a part of one, or one of the `calibrated` cameras, which may each name their topic."""
    topics = of_types(bag, _IMAGE_TYPES)
    if wanted is not None:
        named = _matching(topics, calibrated.get(wanted)) or _matching(topics, wanted) or _containing(topics, wanted)
        if not named and wanted in (calibrated or ["cam0"]) and len(topics) == 1:
            return topics[0]
        return _only_one(bag, named, topics, "image", "--camera", wanted)
    named = next((found for topic in calibrated.values() if (found := _matching(topics, topic))), [])
    cameras = [topic for topic in topics if not _is_depth(topic)] or topics
    # A calibration may also call a camera as its topic does.
    called = [topic for name in calibrated if not is_numbered(name) for topic in _containing(cameras, name)][:1]
    found = named or (called if len(cameras) > 1 else []) or cameras
    if of_pair and len(found) > 1:
        found = [topic for topic in found if _counterparts(topic, cameras, _PAIR_WORDS)] or found
    return _announced(bag, _only_one(bag, found, topics, "image", "--camera", None), topics, "--camera")


def choose_second_camera(bag: Bag, first: str, wanted: str | None, calibrated: dict[str, str | None]) -> str | None:
    """The topic that the user named, or the first's counterpart by its name, or another calibrated camera's."""
    topics = of_types(bag, _IMAGE_TYPES)
    if wanted is not None:
        named = _matching(topics, calibrated.get(wanted)) or _matching(topics, wanted) or _containing(topics, wanted)
        return _only_one(bag, named, topics, "image", "--second-camera", wanted)
    others = [topic for topic in topics if not _is_depth(topic) and not _matching([topic], first)]
    stated = [topic for name in calibrated.values() for topic in _matching(others, name)]
    either_way = [*_PAIR_WORDS, *((second, first) for first, second in _PAIR_WORDS)]
    alike = _counterparts(first, others, either_way)
    return next(iter([topic for topic in alike if topic in stated] or stated or alike), None)


def names_of(topic: str, wanted: str | None, calibrated: dict[str, str | None]) -> list[str]:
    """The calibrated cameras that the topic may show, the likeliest first."""
    by_topic = [name for name, stated in calibrated.items() if _matching([topic], stated)]
    by_name = [name for name in calibrated if _containing([topic], name)]
    return [name for name in calibrated if name == wanted] + by_topic + by_name


def choose_imu(bag: Bag, wanted: str | None, calibrated: str | None) -> ImuTopics:
    topics = of_types(bag, _IMU_TYPES)
    holdings = cache(partial(Holdings.of, bag))
    if wanted is not None:
        pairs = _pairs_by_name(topics)
        named = _matching(topics, wanted) or list({pairs.get(t, [t])[0] for t in _containing(topics, wanted)})
        topic = _only_one(bag, named, topics, "IMU", "--imu-topic", wanted)
        if topic not in pairs and not (holdings(topic).has_gyro and holdings(topic).has_accel):
            pairs = _pairs_by_content(topics, holdings)
    else:
        pairs = _pairs_by_name(topics) or _pairs_by_content(topics, holdings)
        whole = [topic for topic in topics if topic not in pairs] or list({gyro for gyro, _ in pairs.values()})
        if len(whole) > 1 and not _matching(topics, calibrated):
            whole = [topic for topic in whole if holdings(topic).has_gyro and holdings(topic).has_accel] or whole
        topic = _only_one(bag, _matching(topics, calibrated) or whole, topics, "IMU", "--imu-topic", None)
        _announced(bag, topic, whole, "--imu-topic")
        if calibrated and not _matching(topics, calibrated):
            cause = f"the calibration is for {printable(calibrated)}, which it does not have; using {printable(topic)}"
            _LOGGER.warning("%s: %s. If that is the same IMU, --imu-topic says so.", bag.path, cause)
    gyro, accel = pairs.get(topic, (topic, topic))
    has_gyro = holdings(gyro).has_gyro and (gyro != accel or not _is_named_accel(gyro) or holdings(gyro).turns)
    for sensor, source, is_there in (("gyro", gyro, has_gyro), ("accelerometer", accel, holdings(accel).has_accel)):
        if not is_there:
            way_out = f"A run needs both a gyro and an accelerometer. Its IMU topics:{_listing(bag, topics)}"
            raise InputError(f"{bag.name_of(source)}: has no {sensor} readings. {way_out}")
    return ImuTopics(gyro=gyro, accel=accel, are_apart=gyro != accel or holdings(gyro).are_apart)


def calibrated_names(bag: Bag, topic: str, wanted: str | None, calibrated: dict[str, str | None]) -> tuple[str, ...]:
    """What the calibration calls the camera that the topic shows: by a number, by a word, or both."""
    if names := names_of(topic, wanted, calibrated):
        return names[0], *[name for name in names if is_numbered(name) != is_numbered(names[0])][:1]
    first, *others = calibrated or ["cam0"]
    if others or calibrated.get(first):
        cause = f"the calibration does not name {printable(topic)}; using that of {first}"
        _LOGGER.warning("%s: %s. To pair them yourself, write --camera camN=TOPIC.", bag.path, cause)
    return (first,)


def is_rectified(topic: str) -> bool:
    """By ROS' names: image_rect, image_rect_color, image_rect_raw."""
    return bool(re.search(r"[/_]rect(ified)?(_[^/]*)?(/compressed)?$", topic))


def _counterparts(topic: str, topics: list[str], words: Sequence[tuple[str, str]]) -> list[str]:
    names = [topic.lower().replace(own, other) for own, other in words if own in topic.lower()]
    return [other for other in topics if other.lower() in names]


def _is_depth(topic: str) -> bool:
    """Not so /depthai/left/image or /depth_camera/color/image, where the word is part of the device's name."""
    words = re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", topic).lower())
    kinds = [word for word in words if word in ("depth", "disparity", *_PICTURE_WORDS)]
    return bool(kinds) and (kinds[-1] not in _PICTURE_WORDS or "depth_to_" in topic.lower())


def _pairs_by_name(topics: list[str]) -> dict[str, tuple[str, str]]:
    """Each half's gyro and accelerometer, where their topics differ in that word alone (RealSense)."""
    gyros = {_GYRO_WORD.sub("*", topic): topic for topic in topics if _GYRO_WORD.search(topic)}
    accels = {_ACCEL_WORD.sub("*", topic): topic for topic in topics if _is_named_accel(topic)}
    pairs = [(gyro, accels[key]) for key, gyro in gyros.items() if key in accels]
    return {topic: pair for pair in pairs for topic in pair}


def _pairs_by_content(topics: list[str], holdings: Callable[[str], Holdings]) -> dict[str, tuple[str, str]]:
    gyros = [topic for topic in topics if holdings(topic).has_gyro and not holdings(topic).has_accel]
    accels = [topic for topic in topics if holdings(topic).has_accel and not holdings(topic).turns]
    return dict.fromkeys([*gyros, *accels], (gyros[0], accels[0])) if len(gyros) == len(accels) == 1 else {}


def _is_named_accel(topic: str) -> bool:
    return bool(_ACCEL_WORD.search(topic))


def of_types(bag: Bag, types: tuple[str, ...]) -> list[str]:
    return sorted(name for name, topic in bag.topics.items() if topic.type in types)


def _matching(topics: list[str], name: str | None) -> list[str]:
    """That topic, or else the same stream in its compressed or raw form."""
    if name is None:
        return []
    exact = [topic for topic in topics if topic.strip("/") == name.strip("/")]
    return exact or [
        t for t in topics if t.strip("/").removesuffix("/compressed") == name.strip("/").removesuffix("/compressed")
    ]


def _containing(topics: list[str], part: str) -> list[str]:
    return [topic for topic in topics if re.search(rf"(^|[/_]){re.escape(part.strip('/'))}($|[/_])", topic, re.I)]


def _only_one(bag: Bag, found: list[str], topics: list[str], kind: str, flag: str, wanted: str | None) -> str:
    if len(found) == 1:
        return found[0]
    cause = f"has several {kind} topics" if found else f"has no {kind} topic {wanted!r}"
    raise InputError(f"{bag.path}: {cause}. Choose one with {flag}:{_listing(bag, topics)}")


def _announced(bag: Bag, topic: str, topics: list[str], flag: str) -> str:
    if others := [printable(other) for other in topics if other != topic]:
        _LOGGER.info("%s: using %s. %s chooses another: %s.", bag.path, printable(topic), flag, ", ".join(others))
    return topic


def _listing(bag: Bag, names: list[str]) -> str:
    topics = [bag.topics[name] for name in sorted(names, key=lambda n: ("sensor_msgs" not in bag.topics[n].type, n))]
    lines = [f"\n  {printable(t.name)}  ({printable(t.type.replace('/msg/', '/'))}, {t.count:,})" for t in topics]
    return "".join(lines[:_MAX_LISTED]) + (
        f"\n  and {len(lines) - _MAX_LISTED} more" if len(lines) > _MAX_LISTED else ""
    )
