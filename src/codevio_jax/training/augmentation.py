"""Many rooms and cameras out of few frames."""

import cv2
import numpy as np

from codevio_jax.depth.config import MAP_SIZE
from codevio_jax.training.frames import FrameSet, RgbdFrame


def random_view(frame: RgbdFrame, rng: np.random.Generator, wide: bool, same_lens: bool = False) -> RgbdFrame:
    """A mirrored, rolled and zoomed view at the network's size.

    With `wide`, the view may be larger than the frame, which is then continued by reflection. Depth stays continuous,
    and the result looks like a room through a wider lens. With `same_lens`, what the zoom enlarges comes nearer.
    """
    frame_from_view, zoom = random_warp(frame, rng, wide)
    image, depth = warped(frame, frame_from_view)
    return RgbdFrame(image, depth / np.float32(zoom) if same_lens else depth)


def random_warp(frame: RgbdFrame, rng: np.random.Generator, wide: bool) -> tuple[np.ndarray, float]:
    """The 2 x 3 map from a view's pixels to the frame's, and its zoom."""
    zoom = np.exp(rng.uniform(-0.55, -0.1) if wide and rng.random() < 0.2 else rng.uniform(-0.08, 0.35))
    roll = rng.normal(0, 0.45 if wide and rng.random() < 0.15 else 0.06)
    stretch = np.exp(rng.normal(0, 0.08) * np.array([1, -1])) * [rng.choice([-1, 1]), 1]
    linear = np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]]) * stretch / zoom
    centre = 0.5 + rng.uniform(-1, 1, 2) * (abs(1 - 1 / zoom) / 2 + 0.03)
    extent = np.array(frame.depth.shape[::-1])
    linear = extent[:, None] * linear / MAP_SIZE
    return np.column_stack([linear, extent * centre - 0.5 - linear @ np.full(2, (MAP_SIZE - 1) / 2)]), zoom


def warped(frame: RgbdFrame, frame_from_view: np.ndarray) -> RgbdFrame:
    def warp(plane: np.ndarray, interpolation: int) -> np.ndarray:
        flags = interpolation | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(plane, frame_from_view, (MAP_SIZE,) * 2, flags=flags, borderMode=cv2.BORDER_REFLECT)

    return RgbdFrame(warp(frame.image, cv2.INTER_LINEAR), warp(frame.depth, cv2.INTER_NEAREST))


def whole_view(frame: RgbdFrame) -> RgbdFrame:
    """The frame at the network's size."""
    size = (MAP_SIZE, MAP_SIZE)
    image = cv2.resize(frame.image, size, interpolation=cv2.INTER_LINEAR)
    return RgbdFrame(image, cv2.resize(frame.depth, size, interpolation=cv2.INTER_NEAREST_EXACT))


def free_view(frame: RgbdFrame, others: FrameSet, rng: np.random.Generator) -> RgbdFrame:
    """A view whose sizes are not true: it may be wide, and now and then shares its space with another scene."""
    view = random_view(frame, rng, wide=True)
    if rng.random() < 0.15:
        return merge_scenes(view, random_view(others[rng.integers(len(others))], rng, wide=True), rng)
    return view


def merge_scenes(first: RgbdFrame, second: RgbdFrame, rng: np.random.Generator) -> RgbdFrame:
    """Put two scenes into one space, so that the nearer hides the other along new and exact depth edges."""
    both = (first.depth > 0) & (second.depth > 0)
    if not both.any():
        return first
    ratio = first.depth / np.where(both, second.depth, np.inf)
    factor = np.quantile(ratio[both][::7], rng.uniform(0.6, 0.9))
    nearer = both & (ratio > factor)
    image = cv2.copyTo(second.image, nearer.view(np.uint8), first.image.copy())
    return RgbdFrame(image, np.where(nearer, second.depth * np.float32(factor * rng.uniform(0.7, 1.0)), first.depth))


def with_near_thing(view: RgbdFrame, donor: RgbdFrame, rng: np.random.Generator) -> RgbdFrame:
    """With whatever stands out in `donor` moved sideways and put well in front, as when a plant comes into view."""
    background = np.quantile(donor.depth, 0.85, axis=1, keepdims=True)  # by rows, so that a floor does not stand out
    stands_out = ((donor.depth > 0) & (donor.depth < 0.75 * background)).astype(np.uint8)
    for operation, size in ((cv2.MORPH_CLOSE, 11), (cv2.MORPH_OPEN, 5)):  # over its holes, and without specks
        stands_out = cv2.morphologyEx(stands_out, operation, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (size, size)))
    shift = np.array([[1, 0, rng.uniform(-0.3, 0.3) * MAP_SIZE], [0, 1, 0]])
    image, depth = warped(donor, shift)
    covered = cv2.warpAffine(stands_out, shift, (MAP_SIZE,) * 2, flags=cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP) > 0
    both = covered & (depth > 0) & (view.depth > 0)
    if not both.any():
        return view
    factor = np.float32(rng.uniform(0.45, 0.9) * np.quantile(view.depth[both] / depth[both], 0.3))
    covered &= ~both | (factor * depth < view.depth)
    return RgbdFrame(np.where(covered[..., None], image, view.image), np.where(covered, factor * depth, view.depth))


def reshape_scene(depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Make a room a hall or a cupboard. Inverse depth changes by an affine map, so that planes stay planes."""
    valid = depth > 0
    if not valid.any():
        return depth
    inverse = 1 / np.where(valid, depth, depth.max())
    if rng.random() < 0.4:
        along = np.linspace(-1, 1, MAP_SIZE, dtype=np.float32)
        tilt_x, tilt_y = rng.uniform(-0.2, 0.2, 2).tolist()
        inverse += inverse.min() * (tilt_x * along[None] + tilt_y * along[:, None])
        inverse -= inverse.min() * rng.uniform(-0.3, 0.75)
    return np.where(valid, np.clip(rng.lognormal(0.1, 0.4) / inverse, 0.2, 50.0), 0).astype(np.float32)


def random_exposure(image: np.ndarray, channels: int, rng: np.random.Generator) -> np.ndarray:
    """Another camera: its spectral response, gamma, exposure, blur and noise."""
    if channels == 1:
        image = cv2.transform(image, rng.dirichlet([3.0, 5.0, 1.5])[None])
    else:
        image = cv2.transform(image, np.diag(rng.lognormal(0, 0.08, 3)))
    harsh = rng.random() < 0.2
    gain, gamma = rng.lognormal(0, 0.7 if harsh else 0.15), rng.lognormal(0, 0.4 if harsh else 0.15)
    image = cv2.LUT(image, np.clip(255 * gain * np.linspace(0, 1, 256) ** gamma, 0, 255).round().astype(np.uint8))
    if rng.random() < 0.15:
        sigma_x, sigma_y = rng.uniform(0.3, 1.6, 2)
        image = cv2.GaussianBlur(image, (7, 7), sigmaX=sigma_x, sigmaY=sigma_y)
    if rng.random() < 0.15:
        noisy = image + rng.uniform(1, 4) * rng.standard_normal(image.shape, np.float32)
        image = np.clip(noisy, 0, 255).astype(np.uint8)
    return image
