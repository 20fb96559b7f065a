"""The calibration of an OAK camera, as DepthAI saves it from the device."""

import numpy as np

from codevio_jax.geometry.host_rotations import pose_matrix
from codevio_jax.recordings.calibration_files import parts
from codevio_jax.recordings.calibration_files.document import Value
from codevio_jax.recordings.calibration_files.parts import CalibrationFile, Lens

# Not cam0, cam1: a recording's cam0 is seldom the camera in socket 0.
_SOCKETS = {1: "left", 2: "right", 0: "rgb"}
_MODELS = {0: "rational_polynomial", 1: "fisheye"}
_FISHEYE_COEFFICIENTS = 4


class DepthAiFile(CalibrationFile):
    """Each `extrinsics` takes a sensor's points to the camera in `toCameraSocket`, in centimetres."""

    def cameras(self) -> dict[str, str | None]:
        return dict.fromkeys(sorted(self._entries(), key=lambda name: name != "left"))

    def has_lens(self) -> bool:
        return True

    def lens(self, camera: str) -> Lens | None:
        entry = self._entries()[camera]
        matrix = entry.get("intrinsicMatrix")
        kind = round(parts.optional_number(entry, "cameraType") or 0)
        model = _MODELS.get(kind, f"cameraType {kind}")
        coefficients = list(entry.get("distortionCoeff").numbers(14, 12, 8, 5, 4, 0))
        lens = parts.opencv_lens(
            matrix,
            model,
            width=entry.get("width"),
            height=entry.get("height"),
            pinhole=parts.pinhole_of(matrix.numbers(9).reshape(3, 3)),
            coefficients=coefficients[:_FISHEYE_COEFFICIENTS] if model == "fisheye" else coefficients,
        )
        return lens._replace(is_scalable=True)

    def body_from_camera(self, camera: str) -> np.ndarray | None:
        """None for the many devices that leave the factory without the IMU's extrinsics."""
        return parts.between_frames(self._links(), target="imu", source=camera)

    def first_from_second(self, first: str, second: str) -> np.ndarray | None:
        return parts.between_frames(self._links(), target=first, source=second)

    def _links(self) -> dict[str, parts.Link]:
        sensors = {name: entry.find("extrinsics") for name, entry in self._entries().items()}
        sensors["imu"] = self.root.find("imuExtrinsics")
        return {name: link for name, value in sensors.items() if value and (link := _link(value))}

    def _entries(self) -> dict[str, Value]:
        pairs = [pair.items() for pair in self.root.get("cameraData").items()]
        if any(len(pair) != 2 for pair in pairs):
            raise self.root.get("cameraData").error("must be a list of [socket, camera]. Save it again with DepthAI.")
        return {_camera_name(socket): entry for socket, entry in pairs}


def _camera_name(socket: Value) -> str:
    number = round(socket.number())
    return _SOCKETS.get(number, f"socket{number}")


def _link(extrinsics: Value) -> parts.Link | None:
    socket = extrinsics.get("toCameraSocket")
    if socket.number() < 0 or not (rotation := extrinsics.get("rotationMatrix").numbers(9, 0)).any():
        return None
    position_m = np.array(parts.named_numbers(extrinsics.get("translation"), "x y z")) / 100
    parent_from_child = parts.rigid(extrinsics, pose_matrix(rotation.reshape(3, 3), position_m))
    return parts.Link(parent=_camera_name(socket), parent_from_child=parent_from_child)
