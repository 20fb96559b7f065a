"""Checks a keyframe's depth against an earlier keyframe's image.

The network rounds off edges and corners in the same way in every view, so no amount of averaging removes that error.
Trying a few depths around the network's, and weighing them by how well the two images then match, does.
"""

from collections import deque
from dataclasses import dataclass, replace

import cv2
import numpy as np

from codevio_jax.estimates import DepthMap
from codevio_jax.mapping.view import View, camera_matrix, shrunk

_STEPS = np.linspace(-0.21, 0.21, 7, dtype=np.float32)  # of log inverse depth
_WINDOW_PX = (5, 5)
_PARTNERS = 6
_BEST_PARALLAX = 0.1  # baseline over depth
_MAX_TURN_RAD = 0.6
# Differences of log brightness. The cap lets a window survive an occlusion; the noise keeps blank walls from voting.
_MAX_MISMATCH, _IMAGE_NOISE = 0.1, 0.01
_MATCH_WEIGHT, _PRIOR_WEIGHT = 8.0, 0.8
_MIN_RELATIVE_SIGMA = 0.02  # what the steps, the poses and the calibration leave
_LOG_BRIGHTNESS = np.log(np.arange(256, dtype=np.float32) + 10)


@dataclass(frozen=True, eq=False)
class _Partner:
    camera_from_world: np.ndarray
    camera_matrix: np.ndarray
    texture: np.ndarray


class StereoCheck:
    def __init__(self) -> None:
        self._partners: deque[_Partner] = deque(maxlen=_PARTNERS)

    def refine(self, view: View, depth_map: DepthMap) -> View:
        """The view with the mean and the spread of each pixel's posterior. `depth_map` is what it was made from."""
        texture = _texture(depth_map)
        costs = np.abs(_STEPS)[:, None, None] * (_PRIOR_WEIGHT / np.maximum(view.relative_sigma, 1e-3))
        if self._partners:
            depth_m = 1 / float(np.median(view.inverse_depth[::8, ::8]))
            partner = max(self._partners, key=lambda partner: _merit(partner, view, depth_m))
            costs += _matching_costs(view, shrunk(texture, view.camera), partner)
        pose = np.linalg.inv(view.world_from_camera)
        self._partners.append(_Partner(pose, camera_matrix(depth_map.camera), texture))
        return _posterior(view, costs)


def _texture(depth_map: DepthMap) -> np.ndarray:
    """A band of the log image, which a change of exposure leaves alone. NaN where the camera does not see."""
    brightness = cv2.LUT(depth_map.image, _LOG_BRIGHTNESS)
    band = cv2.GaussianBlur(brightness, (5, 5), 0.8) - cv2.GaussianBlur(brightness, (15, 15), 3)
    band[depth_map.depth == 0] = np.nan
    return band


def _merit(partner: _Partner, view: View, depth_m: float) -> float:
    """Highest for a partner that looks at the same place from a fair distance aside."""
    partner_from_camera = partner.camera_from_world @ view.world_from_camera
    parallax = max(float(np.linalg.norm(partner_from_camera[:3, 3])) / depth_m, 1e-9) / _BEST_PARALLAX
    x, y, z, _ = partner_from_camera @ (0, 0, depth_m, 1)
    return min(parallax, 1 / parallax) * max(1 - np.arctan2(np.hypot(x, y), z) / _MAX_TURN_RAD, 0.01)


def _matching_costs(view: View, texture: np.ndarray, partner: _Partner) -> np.ndarray:
    """(steps, height, width): minus the log likelihood of each depth. Equal where the partner cannot judge."""
    projection = partner.camera_matrix @ (partner.camera_from_world @ view.world_from_camera)[:3]
    at_infinity = np.tensordot(projection[:, :3], view.rays, 1)
    shift = projection[:, 3, None, None] * view.inverse_depth
    costs = np.empty((len(_STEPS), *texture.shape), np.float32)
    for cost, step in zip(costs, _STEPS, strict=True):
        x, y, z = at_infinity + shift * np.exp(step)
        z = np.maximum(z, 1e-3)  # What is behind the partner lands far outside its image.
        warped = cv2.remap(partner.texture, x / z, y / z, cv2.INTER_LINEAR, borderValue=(np.nan,))
        np.minimum(cv2.absdiff(warped, texture), _MAX_MISMATCH, out=cost)
    unjudged = np.isnan(costs.sum(axis=0))
    for cost in costs:
        cost[unjudged] = 0
        cv2.blur(cost, _WINDOW_PX, dst=cost)
    costs *= _MATCH_WEIGHT / (costs.min(axis=0) + _IMAGE_NOISE)
    return costs


def _posterior(view: View, costs: np.ndarray) -> View:
    odds = np.exp(np.maximum(costs.min(axis=0) - costs, -30))  # Smaller ones would be slow, subnormal numbers.
    total, first, second = np.tensordot(np.stack([_STEPS**0, _STEPS, _STEPS**2]), odds, 1)
    mean = first / total
    beyond_steps = np.maximum(view.relative_sigma - _STEPS.std(), 0)
    variance = second / total - mean**2 + beyond_steps**2 + _MIN_RELATIVE_SIGMA**2
    return replace(view, inverse_depth=view.inverse_depth * np.exp(mean), relative_sigma=np.sqrt(variance))
