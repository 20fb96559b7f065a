"""Keyframes as pictures, laid out as in the paper: each depth map above its error."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import cv2
import numpy as np

from codevio_jax.estimates import DepthMap

_PALETTES = {"depth": cv2.COLORMAP_TURBO, "sigma": cv2.COLORMAP_VIRIDIS, "error": cv2.COLORMAP_INFERNO}
_UNKNOWN_BGR = (232, 228, 225)
_MAX_JPEG_BYTES = 18_000
_MAX_POINTS = 400  # of each kind, in one picture


@dataclass(frozen=True)
class ColourScale:
    """Metres to colours."""

    palette: str
    low: float
    high: float

    @classmethod
    def of_depth(cls, depth: np.ndarray) -> "ColourScale":
        low, high = _percentiles(depth, (1, 99))
        step = _round_up((high - low) / 10)
        low = step * math.floor(low / step)
        return cls("depth", low, low + step * max(math.ceil((high - low) / step), 1))

    def colours(self, metres: np.ndarray) -> np.ndarray:
        """A BGR picture. NaN is drawn as unknown."""
        unknown = np.isnan(metres)
        levels = np.fmin(np.fmax((metres - self.low) * (255 / (self.high - self.low)), 0), 255).astype(np.uint8)
        picture = cv2.applyColorMap(levels, _palette(self.palette))
        picture[unknown] = _UNKNOWN_BGR
        return picture

    def panel(self, title: str, metres: np.ndarray, remark: str = "") -> dict[str, Any]:
        return self.panel_of_picture(title, self.colours(metres), remark)

    def panel_of_picture(self, title: str, picture: np.ndarray, remark: str) -> dict[str, Any]:
        return {
            "title": title,
            "remark": remark,
            "jpeg": "data:image/jpeg;base64," + base64.b64encode(_jpeg(picture)).decode(),
            "palette": self.palette,
            "ticks": [f"{self.low:.4g}", f"{(self.low + self.high) / 2:.4g}", f"{self.high:.4g} m"],
        }


def keyframes_data(
    depth_maps: Sequence[DepthMap], true_depths: Sequence[np.ndarray | None], origin_ns: int
) -> dict[str, Any]:
    """`true_depths` are 0 where unknown, and None for a keyframe without any."""
    camera = depth_maps[0].camera
    fx, fy, *_ = camera.intrinsics
    with_truth = any(truth is not None for truth in true_depths)
    with_final = differ_from_updated(depth_maps)
    frames = []
    for number, (depth_map, truth) in enumerate(zip(depth_maps, true_depths, strict=True), start=1):
        # Every keyframe gets the same panels, so that the page does not jump while one steps through them.
        if with_truth and truth is None:
            truth = np.zeros_like(depth_map.depth)
        label = f"{number} of {len(depth_maps)}, at {(depth_map.imu_time_ns - origin_ns) / 1e9:.1f} s"
        frames.append({"label": label, "columns": _columns(depth_map, truth, with_final)})
    return {
        "aspect": (camera.width / fx) / (camera.height / fy),
        "palettes": {name: _hex_colours(_palette(name)[::15]) for name in _PALETTES},
        "frames": frames,
    }


def differ_from_updated(depth_maps: Sequence[DepthMap]) -> bool:
    return any(not np.array_equal(item.depth, item.depth_updated_code) for item in depth_maps)


def _columns(depth_map: DepthMap, truth: np.ndarray | None, with_final: bool) -> list[list[dict[str, Any]]]:
    depths = {"Zero code": depth_map.depth_zero_code, "Updated code": depth_map.depth_updated_code}
    if with_final:
        depths["Final depth"] = depth_map.depth
    depths = {title: _known(depth) for title, depth in depths.items()}
    depth_scale = ColourScale.of_depth(depth_map.depth)
    # Errors and sigma share their range, so that one can be held against the other.
    error_range = _round_up(float(_percentiles(depth_map.sigma, (95,))[0]))
    columns = [
        [_image_panel(depth_map, depth_scale)],
        *([depth_scale.panel(title, depth)] for title, depth in depths.items()),
        [ColourScale("sigma", 0, error_range).panel("Sigma", _known(depth_map.sigma))],
    ]
    if truth is not None:
        truth = _known(truth)
        columns[0].append(depth_scale.panel("True depth", truth))
        for column, depth in zip(columns[1:], depths.values(), strict=False):
            column.append(_error_panel(np.abs(depth - truth), ColourScale("error", 0, error_range)))
    return columns


def _error_panel(error: np.ndarray, scale: ColourScale) -> dict[str, Any]:
    known = error[~np.isnan(error)]
    return scale.panel("Error", error, f"RMSE {np.sqrt(np.mean(known**2)):.2f} m" if known.size else "no ground truth")


def _image_panel(depth_map: DepthMap, scale: ColourScale) -> dict[str, Any]:
    size = (depth_map.camera.width, depth_map.camera.height)
    markers = []
    for ring, points in enumerate((depth_map.input_points[:_MAX_POINTS], depth_map.tracked_points[:_MAX_POINTS])):
        if len(points):
            pixels, depths = np.split(points, [2], axis=1)
            places = ((pixels.astype(float) + 0.5) / size).round(3).tolist()
            colours = _hex_colours(scale.colours(depths))
            markers += [[x, y, colour, ring] for (x, y), colour in zip(places, colours, strict=True)]
    remark = f"{len(depth_map.input_points)} input, {len(depth_map.tracked_points)} tracked"
    picture = depth_map.image if depth_map.colour is None else cv2.cvtColor(depth_map.colour, cv2.COLOR_RGB2BGR)
    return scale.panel_of_picture("Image", picture, remark) | {"points": markers}


def _jpeg(picture: np.ndarray) -> bytes:
    """Shrunk if need be, which keeps the report under its size limit whatever the pictures show."""
    while len(jpeg := cv2.imencode(".jpg", picture, (cv2.IMWRITE_JPEG_QUALITY, 85))[1]) > _MAX_JPEG_BYTES:
        picture = cv2.resize(picture, None, fx=0.8, fy=0.8, interpolation=cv2.INTER_AREA)
    return jpeg.tobytes()


@cache
def _palette(name: str) -> np.ndarray:
    """(256, 1, 3) BGR. Given a palette's number instead, OpenCV builds this table anew for every picture."""
    return cv2.applyColorMap(np.arange(256, dtype=np.uint8)[:, None], _PALETTES[name])


def _hex_colours(bgr: np.ndarray) -> list[str]:
    return [f"#{red:02x}{green:02x}{blue:02x}" for blue, green, red in bgr.reshape(-1, 3).tolist()]


def _known(metres: np.ndarray) -> np.ndarray:
    return np.where(metres > 0, metres, np.nan)


def _percentiles(metres: np.ndarray, percents: Sequence[float]) -> np.ndarray:
    sample = metres[::4, ::4]
    sample = sample[np.isfinite(sample) & (sample > 0)]
    return np.percentile(sample if sample.size else [1.0], percents)


def _round_up(metres: float) -> float:
    """To 1, 2 or 5 times a power of ten, and at least a centimetre."""
    metres = max(metres, 0.01)
    power = 10.0 ** math.floor(math.log10(metres))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= metres * 0.999)
