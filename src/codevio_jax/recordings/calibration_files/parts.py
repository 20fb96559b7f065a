"""What the calibration formats have in common: their interface, and checked lenses, transforms and noise figures."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.errors import InputError
from codevio_jax.geometry.host_rotations import pose_matrix, skew
from codevio_jax.geometry.lenses import LensModel
from codevio_jax.recordings.calibration_files.document import Value
from codevio_jax.recordings.calibration_files.rational import nearest_lens
from codevio_jax.recordings.limits import MAX_READOUT_S
from codevio_jax.text_files import AnyPath

_LOGGER = logging.getLogger(__name__)
_RIGID_TOLERANCE = 0.01  # lets through a rotation typed with two or three decimals
_LONG_LEVER_M = 2.0
_MAX_LEVER_M = 10.0
_GOOD_FIT_RAD = 1e-3  # RMS; half a pixel at a focal length of 500
_WORST_FIT_RAD = 4e-3

# RealSense has three kinds of Brown-Conrady, which its ROS driver publishes alike, as plumb_bob.
RADIAL_TANGENTIAL = (
    "radtan",
    "radialtangential",
    "radialtangential8",
    "plumbbob",
    "rationalpolynomial",
    "none",
    "brownconrady",
    "inversebrownconrady",
    "modifiedbrownconrady",
)
EQUIDISTANT = ("equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt4", "kb4")

NOISE_FIELDS = ("gyro_noise", "gyro_random_walk", "accel_noise", "accel_random_walk")


class Lens(NamedTuple):
    camera: Camera
    place: str
    """Where the image size is stated."""
    is_scalable: bool = False
    """Whether its format means it for every image size of the same proportions."""


class Shutter(NamedTuple):
    readout_s: float
    reads_columns: bool

    def turned(self, quarter_turns: int) -> "Shutter":
        """After anticlockwise turns of the image. One takes the top to the left, and the left to the bottom."""
        shutter = self
        for _ in range(quarter_turns % 4):
            shutter = Shutter(-shutter.readout_s, False) if shutter.reads_columns else Shutter(shutter.readout_s, True)
        return shutter


class Link(NamedTuple):
    """How one frame of a tree hangs on another."""

    parent: str
    parent_from_child: np.ndarray


class CalibrationFile:
    """A file answers what it can. It is asked only for what is needed, so a fault in another camera does no harm."""

    def __init__(self, root: Value) -> None:
        self.root = root

    def cameras(self) -> dict[str, str | None]:
        """The name of each camera and its ROS topic. Empty if the file does not say which camera it is about."""
        return {}

    def for_rectified_images(self) -> "CalibrationFile":
        return self

    def has_lens(self) -> bool:
        """Of any camera."""
        return False

    def lens(self, camera: str) -> Lens | None:
        return None

    def body_from_camera(self, camera: str) -> np.ndarray | None:
        """The body is the IMU unless `body_from_imu` says otherwise."""
        return None

    def second_lens(self, second: str) -> Lens | None:
        """Of a stereo pair's second camera."""
        return self.lens(second) if second in self.cameras() else None

    def first_from_second(self, first: str, second: str) -> np.ndarray | None:
        if second not in self.cameras():
            return None
        return relative_pose(self.body_from_camera(first), self.body_from_camera(second))

    def body_from_imu(self, imu: str | None) -> np.ndarray | None:
        return None

    def time_offset_s(self, camera: str) -> float | None:
        """t_imu = t_camera + offset."""
        return None

    def readout_s(self, camera: str) -> float | None:
        return None

    def reads_columns(self, camera: str) -> bool:
        """Whether that readout time runs along the columns."""
        return False

    def quarter_turns(self, camera: str) -> int | None:
        """If the file is for a video: anticlockwise, from its frames as stored to the images that it describes."""
        return None

    def mask(self, camera: str) -> AnyPath | None:
        return None

    def imu_intrinsics(self, imu: str | None) -> list[Value]:
        """Those of the scales, misalignments and sensitivities that would change a reading."""
        return []

    def imu_noise(self, imu: str | None) -> dict[str, float]:
        """Those fields of `ImuNoise` that the file has."""
        return {}

    def imu_topic(self) -> str | None:
        return None


def make_lens(where: Value, model: LensModel, width: Value, height: Value, intrinsics: Iterable[float]) -> Lens:
    size = (width.size(), height.size())
    values = tuple(intrinsics)
    try:
        camera = Camera(model, *size, values)
    except InputError as error:
        raise InputError(f"{where.place}: {error} Correct the intrinsics.") from None
    fx, fy, cx, cy = values[:4]
    if min(fx, fy) < 10 or not 0.2 < fx / fy < 5 or min(cx, cy) <= 0 or max(cx, cy) > 4 * max(size):
        stated = f"focal lengths of {fx:g}, {fy:g} and a centre at {cx:g}, {cy:g}"
        raise InputError(f"{where.place}: {stated} do not fit a camera. Give fx, fy, cx, cy in pixels, in that order.")
    return Lens(camera, width.place)


def width_and_height(resolution: Value) -> tuple[Value, Value]:
    if len(items := resolution.items()) != 2:
        raise resolution.error("must be [width, height].")
    return items[0], items[1]


def pinhole_of(matrix: np.ndarray) -> list[float]:
    """fx, fy, cx, cy of a camera matrix or a projection matrix."""
    return [matrix[0, 0], matrix[1, 1], matrix[0, 2], matrix[1, 2]]


def opencv_lens(
    where: Value, model: str, width: Value, height: Value, pinhole: Iterable[float], coefficients: Sequence[float]
) -> Lens:
    """A pinhole with either of OpenCV's distortions, under any of their names. The coefficients are in its order."""
    padded = [*coefficients, 0.0, 0.0, 0.0, 0.0, 0.0]
    if simplified(model) in EQUIDISTANT and not any(padded[4:]):
        return make_lens(where, "equidistant", width, height, [*pinhole, *padded[:4]])
    if simplified(model) not in RADIAL_TANGENTIAL:
        raise unsupported_lens(where, model)
    if simplified(model) == "none":
        padded = [0.0] * 5
    if not any(padded[5:]):
        return make_lens(where, "radtan", width, height, [*pinhole, *padded[:5]])
    undistorted = make_lens(where, "radtan", width, height, [*pinhole, *[0.0] * 5])
    return undistorted._replace(camera=_for_rational(where, undistorted.camera, coefficients))


def _for_rational(where: Value, pinhole: Camera, coefficients: Sequence[float]) -> Camera:
    fit = nearest_lens(pinhole, coefficients)
    focal_px = pinhole.intrinsics[0]
    way_out = "Calibrate as radial-tangential or equidistant."
    if fit is None or fit.rms_px > _WORST_FIT_RAD * focal_px:
        raise InputError(f"{where.place}: no supported lens model comes near this rational polynomial. {way_out}")
    replaced = (
        f"{where.place}: the rational polynomial is replaced by the nearest {fit.camera.model} lens, which is "
        f"{fit.rms_px:.2f} pixels from it (RMS; {fit.worst_px:.2f} at worst)."
    )
    if fit.rms_px > _GOOD_FIT_RAD * focal_px:
        _LOGGER.warning("%s To do better: %s", replaced, way_out.lower())
    else:
        _LOGGER.info("%s", replaced)
    return fit.camera


def simplified(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def unsupported_lens(where: Value, name: str) -> InputError:
    return InputError(
        f"{where.place}: the lens model {name[:60]!r} is not supported. Calibrate as radial-tangential, equidistant, "
        "omni (MEI), double sphere or extended unified."
    )


def named_numbers(section: Value, names: str, default: float | None = None) -> list[float]:
    if default is None:
        return [section.get(name).number() for name in names.split()]
    return [value.number() if (value := section.find(name)) else default for name in names.split()]


def optional_number(section: Value, *names: str) -> float | None:
    return value.number() if (value := section.find(*names)) else None


def is_on(section: Value, name: str) -> bool:
    return (optional_text(section, name) or "").lower() in ("true", "1", "yes", "on")


def differing(section: Value | None, names: str, neutral: np.ndarray) -> list[Value]:
    """Those of these keys whose numbers are not the `neutral` ones."""
    values = [value for name in names.split() if section and (value := section.find(name))]
    return [value for value in values if np.abs(value.numbers(neutral.size) - neutral.ravel()).max() > 1e-9]


def checked_readout_s(where: Value, readout_s: float) -> float:
    if not 0 <= readout_s <= MAX_READOUT_S:
        raise where.error(f"gives a readout time of {readout_s:g} s, not 0 to {MAX_READOUT_S} s. Check its unit.")
    return readout_s


def optional_text(section: Value, *names: str) -> str | None:
    return value.text() if (value := section.find(*names)) else None


def noise_figures(section: Value, names: str) -> dict[str, float]:
    """`names` are the file's keys for `NOISE_FIELDS`. Of one figure for each axis the largest counts."""
    figures = {}
    for field, name in zip(NOISE_FIELDS, names.split(), strict=True):
        if value := section.find(name):
            if (numbers := value.numbers(1, 3)).min() < 0:
                raise value.error("is a standard deviation, and cannot be negative.")
            figures[field] = float(numbers.max())
    return figures


def read_transform(value: Value) -> np.ndarray:
    numbers = value.numbers(16, 12)
    return rigid(value, np.append(numbers, [0, 0, 0, 1])[:16].reshape(4, 4))


def rigid(where: Value, matrix: np.ndarray) -> np.ndarray:
    """The 4 x 4 matrix, with the rounding of its rotation removed, if it is a rigid transform."""
    if not (np.abs(matrix) < 1e30).all():
        raise where.error("is not a rigid transform: its numbers are not finite. Correct it.")
    rotation = matrix[:3, :3]
    lever_m = float(np.linalg.norm(matrix[:3, 3]))
    if np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-6:
        way_out = "It looks transposed: write it row by row." if lever_m == 0 else "Correct it."
        raise where.error(f"is not a rigid transform: its last row is not 0, 0, 0, 1. {way_out}")
    if (error := np.abs(rotation.T @ rotation - np.eye(3)).max()) > _RIGID_TOLERANCE:
        cause = f"its rotation is not orthonormal (off by {error:.2g})"
        raise where.error(f"is not a rigid transform: {cause}. Look for a typing error, and give all digits.")
    if np.linalg.det(rotation) < 0:
        raise where.error("is not a rigid transform: it mirrors (determinant -1). One axis has the wrong sign.")
    too_far = f"moves by {lever_m:.3g} m. Its translation must be in metres, not millimetres or centimetres."
    if lever_m > _MAX_LEVER_M:
        raise where.error(too_far)
    if lever_m > _LONG_LEVER_M:
        where.warn(too_far)
    left, _, right = np.linalg.svd(rotation)
    return pose_matrix(left @ right if error > 1e-9 else rotation, matrix[:3, 3])


def quaternion_pose(wxyz: Sequence[float], position: Sequence[float]) -> np.ndarray:
    """This form scales with the quaternion's length, so one that is not a unit is refused as not rigid."""
    w, *vector = wxyz
    axis = np.array(vector)
    rotation = (w * w - axis @ axis) * np.eye(3) + 2 * np.outer(axis, axis) + 2 * w * skew(axis)
    return pose_matrix(rotation, np.array(position))


def inverted(transform: np.ndarray) -> np.ndarray:
    """Unlike a matrix inverse, this does not fail on one that has yet to be checked."""
    rotation = transform[:3, :3].T
    return pose_matrix(rotation, -rotation @ transform[:3, 3])


def relative_pose(body_from_first: np.ndarray | None, body_from_second: np.ndarray | None) -> np.ndarray | None:
    """first_from_second, if both are known."""
    return None if body_from_first is None or body_from_second is None else inverted(body_from_first) @ body_from_second


def rectified_pose(rectified_from_camera: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """From a camera to its pair's first rectified one, given R and P as OpenCV's stereoRectify has them."""
    position = -projection[:2, 3] / np.maximum(np.diag(projection)[:2], 1.0)
    return pose_matrix(rectified_from_camera, np.append(position, 0.0))


def between_frames(links: Mapping[str, Link], *, target: str, source: str) -> np.ndarray | None:
    """target_from_source in a tree that has each frame's link to its parent. None if the two are not connected."""

    def ancestors(frame: str) -> dict[str, np.ndarray]:
        found = {frame: np.eye(4)}
        while frame in links and (parent := links[frame].parent) not in found:
            found[parent] = links[frame].parent_from_child @ found[frame]
            frame = parent
        return found

    from_target = ancestors(target)
    from_source = ancestors(source)
    common = next((frame for frame in from_source if frame in from_target), None)
    return None if common is None else inverted(from_target[common]) @ from_source[common]
