"""A point cloud of the surfaces that a flight saw, as a laser scan would give it."""

import numpy as np

from codevio_jax.sim.flight import Flight
from codevio_jax.sim.shutter import row_delays_s

_VOXEL_M = 0.025
_RAYS_PER_IMAGE = 6000
_IMAGES_PER_MERGE = 200


class Scan:
    """Gathers exact depth, one point to a voxel."""

    def __init__(self, flight: Flight) -> None:
        self._flight = flight
        self._rng = np.random.default_rng(flight.seed)
        camera = flight.calibration.camera
        rows, columns = np.mgrid[: camera.height, : camera.width]
        bearings = camera.unproject(np.dstack([columns, rows])).reshape(-1, 3)
        _, _, forward = bearings.T
        self._usable = np.flatnonzero(forward > 0.01)
        self._rays = (bearings / forward[:, None].clip(0.01)).astype(np.float32)
        self._parts: list[np.ndarray] = []

    def add(self, index: int, depth: np.ndarray) -> None:
        """Take random pixels of one image's z-depth."""
        pixels = self._usable[np.sort(self._rng.integers(len(self._usable), size=_RAYS_PER_IMAGE))]
        in_camera = self._rays.take(pixels, axis=0) * depth.take(pixels)[:, None]
        time_ns = self._flight.capture_times_ns[index]
        readout_s = self._flight.sensors.readout_s
        if readout_s:
            height, width = depth.shape
            delays_ns = np.rint(1e9 * row_delays_s(np.arange(height), height, readout_s)).astype(np.int64)
            poses = self._flight.world_from_camera(time_ns + delays_ns).astype(np.float32)[pixels // width]
            self._parts.append(np.einsum("nij,nj->ni", poses[:, :3, :3], in_camera) + poses[:, :3, 3])
        else:
            pose = self._flight.world_from_camera(time_ns).astype(np.float32)
            self._parts.append(in_camera @ pose[:3, :3].T + pose[:3, 3])
        if len(self._parts) > _IMAGES_PER_MERGE:
            self._parts = [self._merged()]

    def ply(self) -> bytes:
        """The points as a binary PLY file."""
        points = self._merged()
        properties = "".join(f"property float {axis}\n" for axis in "xyz")
        header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n{properties}end_header\n"
        return header.encode() + points.astype("<f4").tobytes()

    def _merged(self) -> np.ndarray:
        return one_per_voxel(np.concatenate(self._parts), _VOXEL_M)


def one_per_voxel(points: np.ndarray, voxel_m: float) -> np.ndarray:
    """The first of the points (N, 3) in each cube of a grid."""
    keys = np.floor(points / voxel_m).astype(np.int64) @ [1 << 42, 1 << 21, 1]
    return points[np.unique(keys, return_index=True)[1]]
