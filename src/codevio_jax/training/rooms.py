"""Made-up rooms and halls: boxes seen through a wide lens, with blank and papered faces and exact depth.

NYUv2 has neither wide lenses nor far walls. These rooms share no code with the simulator that scores the system.
"""

import cv2
import numpy as np

from codevio_jax.depth.config import MAP_SIZE
from codevio_jax.training.frames import RgbdFrame

_NEAREST_M = 0.3
_CORNERS = np.array([[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)])


def random_room(wallpaper: np.ndarray, rng: np.random.Generator) -> RgbdFrame:
    """One view. `wallpaper` is any RGB picture: on a flat face it teaches that not every edge is a depth edge."""
    size = rng.uniform([3.5, 2.5, 3.5], [9.0, 4.0, 9.0]) * (rng.uniform(1.5, 3.0) if rng.random() < 0.25 else 1.0)
    camera = np.append(rng.uniform(-0.35, 0.35, 2) * size[::2], size[1] / 2 - rng.uniform(0.5, 2.0))[[0, 2, 1]]
    yaw = np.arctan2(-camera[0], -camera[2]) + rng.normal(0, 0.9)
    room_from_camera = _turn(1, yaw) @ _turn(0, rng.normal(-0.2, 0.2)) @ _turn(2, rng.normal(0, 0.15))
    view = _View(wallpaper, rng)
    view.draw_box(room_from_camera.T, room_from_camera.T @ -camera, size / 2, inward=True)
    for _ in range(rng.integers(6, 20)):
        half = np.exp(rng.uniform(np.log([0.1, 0.15, 0.05]), np.log([0.9, 1.2, 0.6]))) * (size[1] / 3) ** 0.5
        centre = rng.uniform(-0.5, 0.5, 3) * size
        if rng.random() < 0.8:
            centre[1] = size[1] / 2 - half[1]  # on the floor: y points down
        if rng.random() < 0.4:
            axis = rng.choice([0, 2])
            centre[axis] = np.sign(centre[axis]) * (size[axis] / 2 - half[axis])  # against a wall
        room_from_box = _turn(1, rng.uniform(0, np.pi) if rng.random() < 0.5 else 0.0)
        if np.any(np.abs(room_from_box.T @ (camera - centre)) > half + 2 * _NEAREST_M):
            view.draw_box(
                room_from_camera.T @ room_from_box, room_from_camera.T @ (centre - camera), half, inward=False
            )
    return view.frame()


class _View:
    """A z-buffer. On a plane, inverse depth is affine in the pixel and the texture is a homography."""

    def __init__(self, wallpaper: np.ndarray, rng: np.random.Generator) -> None:
        self._rng = rng
        self._wallpaper = cv2.cvtColor(wallpaper, cv2.COLOR_RGB2GRAY).astype(np.float32)
        self._wallpaper -= self._wallpaper.mean()
        self._light = rng.normal(0, 0.2, 3)
        focal = MAP_SIZE / 2 / np.tan(rng.uniform(0.55, 0.95)) * np.array([1, rng.uniform(1.0, 1.7)])
        self._pixel_from_ray = np.array([[focal[0], 0, MAP_SIZE / 2], [0, focal[1], MAP_SIZE / 2], [0, 0, 1]])
        self._inverse_depth = np.zeros((MAP_SIZE, MAP_SIZE), np.float32)
        self._grey = np.zeros((MAP_SIZE, MAP_SIZE), np.float32)

    def draw_box(self, camera_from_box: np.ndarray, centre: np.ndarray, half: np.ndarray, inward: bool) -> None:
        level, contrast = self._random_paint()
        for axis in range(3):
            across, along = (camera_from_box[:, other] * half[other] for other in range(3) if other != axis)
            for normal in (camera_from_box[:, axis], -camera_from_box[:, axis]):
                middle = centre + normal * half[axis]
                if (normal @ middle > 0) == inward:
                    level, contrast = self._random_paint() if inward and self._rng.random() < 0.6 else (level, contrast)
                    self._draw_face(middle, across, along, level * np.exp(normal @ self._light), contrast)

    def frame(self) -> RgbdFrame:
        shading = cv2.resize(self._rng.lognormal(0, 0.12, (4, 4)), self._grey.shape, interpolation=cv2.INTER_CUBIC)
        grey = np.clip(cv2.GaussianBlur(self._grey, (3, 3), 0.55) * shading, 0, 255).astype(np.uint8)
        depth = np.divide(1, self._inverse_depth, out=np.zeros_like(self._grey), where=self._inverse_depth > 0)
        return RgbdFrame(cv2.cvtColor(grey, cv2.COLOR_GRAY2RGB), depth)

    def _random_paint(self) -> tuple[float, float]:
        """A grey level, and the wallpaper's contrast: often next to none."""
        blank = self._rng.random() < 0.35
        return self._rng.uniform(40, 200), self._rng.uniform(0, 0.06) if blank else self._rng.uniform(0.15, 0.8)

    def _draw_face(
        self, middle: np.ndarray, across: np.ndarray, along: np.ndarray, level: float, contrast: float
    ) -> None:
        pixel_from_face = self._pixel_from_ray @ np.column_stack([across, along, middle])
        corners = _CORNERS[1::2] @ pixel_from_face.T
        low, high = np.zeros(2, int), np.full(2, MAP_SIZE)
        if corners[:, 2].min() > 0:
            pixels = corners[:, :2] / corners[:, 2:]
            low, high = (np.clip(bound, 0, MAP_SIZE).astype(int) for bound in (pixels.min(0), pixels.max(0) + 1))
        if corners[:, 2].max() < _NEAREST_M or np.any(high <= low) or abs(np.linalg.det(pixel_from_face)) < 1e-3:
            return
        # From a pixel of the window to (u, v, 1) / depth, where the face spans -1 to 1.
        face_from_window = np.linalg.inv(pixel_from_face) @ [[1, 0, low[0]], [0, 1, low[1]], [0, 0, 1]]
        x, y = (np.arange(extent, dtype=np.float32) for extent in high - low)
        u, v, inverse_depth = ((a * x + c)[None] + b * y[:, None] for a, b, c in face_from_window.tolist())
        window = (slice(low[1], high[1]), slice(low[0], high[0]))
        nearer = (np.maximum(np.abs(u), np.abs(v)) <= inverse_depth) & (inverse_depth > self._inverse_depth[window])
        density = self._rng.uniform(20, 90)  # texels in a metre
        paper_from_face = np.diag([density * np.linalg.norm(across), density * np.linalg.norm(along), 1])
        paper_from_face[:2, 2] = self._rng.uniform(0, 200, 2)
        if nearer.any():
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            paper = cv2.warpPerspective(
                self._wallpaper, paper_from_face @ face_from_window, (len(x), len(y)), None, flags, cv2.BORDER_REFLECT
            )
            np.copyto(self._grey[window], float(level) + contrast * paper, where=nearer)
            np.copyto(self._inverse_depth[window], inverse_depth, where=nearer)


def _turn(axis: int, angle: float) -> np.ndarray:
    return cv2.Rodrigues(angle * np.eye(3)[axis])[0]
