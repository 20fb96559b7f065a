"""The tracker on images whose motion is known exactly."""

from itertools import pairwise

import cv2
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from codevio_jax import Camera
from codevio_jax.frontend import FrontendConfig
from codevio_jax.frontend.tracker import Tracker

WIDTH, HEIGHT, SLOTS, PERIOD_S = 640, 480, 200, 0.05
CAMERA = Camera.pinhole(WIDTH, HEIGHT, 450, 450, 319.5, 239.5)
INTRINSICS = np.array([[450, 0, 319.5], [0, 450, 239.5], [0, 0, 1]])
MARGIN = 400
CONFIG = FrontendConfig()


@pytest.fixture(scope="module")
def wall():
    """Overlapping rectangles, reaching MARGIN beyond the first image."""
    rng = np.random.default_rng(0)
    image = np.full((HEIGHT + 2 * MARGIN, WIDTH + 2 * MARGIN), 128, np.uint8)
    for x, y, width, height, grey in rng.integers((0, 0, 8, 8, 30), (*image.shape[::-1], 40, 40, 225), (9000, 5)):
        image[y : y + height, x : x + width] = grey
    return cv2.GaussianBlur(image, (0, 0), 1.0)


def shift(x, y=0.0):
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def turn(rotation_vector):
    """A rotation of the camera, and what it does to pixels."""
    rotation = cv2.Rodrigues(np.array(rotation_vector, float))[0]
    return rotation, INTRINSICS @ rotation @ np.linalg.inv(INTRINSICS)


def picture(wall, now_from_first, gain=1.0, seed=0):
    image = cv2.warpPerspective(wall, now_from_first @ shift(-MARGIN, -MARGIN), (WIDTH, HEIGHT), flags=cv2.INTER_CUBIC)
    noise = np.random.default_rng(seed).normal(0, 1.5, image.shape)
    return np.rint(image * gain + noise).clip(0, 255).astype(np.uint8)


def moved(pixels, homography):
    return cv2.perspectiveTransform(pixels[None], homography)[0]


def track(images, rotations=None, period_s=PERIOD_S):
    tracker = Tracker(CAMERA, SLOTS, CONFIG)
    rotations = rotations or [np.eye(3)] * len(images)
    return [tracker.track(i * period_s, *pair) for i, pair in enumerate(zip(images, rotations, strict=True))]


def film(wall, homographies):
    return [picture(wall, homography, seed=i) for i, homography in enumerate(homographies)]


def two_depths(wall, step):
    """A camera that slides along x, past a far wall above and a near one below."""
    far, near = (picture(wall, shift(speed * step), seed=int(step)) for speed in (2.0, 5.0))
    return np.vstack([far[: HEIGHT // 2], near[HEIGHT // 2 :]])


def test_corners_keep_apart_and_spread_to_the_faint_half(wall):
    image = picture(wall, np.eye(3))
    image[:, : WIDTH // 2] = 96 + image[:, : WIDTH // 2] // 4
    (view,) = track([image])
    assert len(set(view.ids) - {-1}) == SLOTS
    assert pdist(view.pixels).min() >= CONFIG.min_distance_px
    cells, *_ = np.histogram2d(*view.pixels.T, bins=3, range=[(0, WIDTH), (0, HEIGHT)])
    assert cells.min() >= 0.6 * cells.mean()
    np.testing.assert_allclose(CAMERA.project(view.bearings), view.pixels, atol=0.01)


def test_a_blank_image_ends_all_tracks_and_their_ids_are_not_used_again(wall):
    image = picture(wall, np.eye(3))
    first, dark, again = track([image, np.zeros_like(image), image])
    assert (dark.ids < 0).all() and dark.resting_s == 0
    assert (again.ids >= 0).all() and not set(again.ids) & set(first.ids)


def test_tracks_do_not_drift_while_the_view_turns_grows_and_darkens(wall):
    steps = np.linspace(0, 1, 40)
    zooms = [INTRINSICS @ np.diag([1 + 0.15 * s, 1 + 0.15 * s, 1]) @ np.linalg.inv(INTRINSICS) for s in steps]
    warps = [turn([0.04 * s, -0.08 * s, 0.3 * s])[1] @ zoom for s, zoom in zip(steps, zooms, strict=True)]
    views = track([picture(wall, warp, 1 - 0.5 * i / len(warps), i) for i, warp in enumerate(warps)])
    first, last, lived = views[0], views[-1], views[-1].shared_with(views[0])
    errors_px = np.linalg.norm(last.pixels[lived] - moved(first.pixels[lived], warps[-1]), axis=1)
    assert lived.sum() >= 0.5 * SLOTS
    assert np.median(errors_px) < 0.2 and errors_px.max() < 1.5
    assert np.sum(last.ids >= 0) >= 0.9 * SLOTS


def test_the_gyro_finds_tracks_after_a_turn_too_fast_for_flow(wall):
    rotation, homography = turn([0, 0.3, 0])
    images = film(wall, [np.eye(3), homography])
    (first, helped), (_, alone) = track(images, [np.eye(3), rotation]), track(images)
    helped_right, alone_right = (
        view.shared_with(first) & (np.linalg.norm(view.pixels - moved(first.pixels, homography), axis=1) < 1.5)
        for view in (helped, alone)
    )
    assert helped_right.sum() == helped.shared_with(first).sum() >= 0.25 * SLOTS > 5 * alone_right.sum()


def test_tracks_on_something_that_moves_by_itself_end(wall):
    box = np.s_[80:180, 240:380]
    images = [two_depths(wall, step) for step in range(6)]
    for step, image in enumerate(images):
        image[box] = picture(wall, shift(2.0 * step, 4.0 * step), seed=step)[box]
    first, *_, last = track(images)
    x, y = first.pixels.T
    on_box, lived = (y > 85) & (y < 150) & (x > 250) & (x < 360), last.shared_with(first)
    assert on_box.sum() >= 3 and not lived[on_box].any()
    assert lived[~on_box].mean() > 0.7


def test_covered_corners_end_rather_than_jump(wall):
    images = film(wall, [np.eye(3), shift(3)])
    images[1][:, : WIDTH // 3] = picture(wall, shift(300, 200))[:, : WIDTH // 3]
    first, second = track(images)
    lived = second.shared_with(first)
    jumped = lived & (np.abs(second.pixels - first.pixels - (3, 0)).max(axis=1) > 1)
    # A flat wall leaves the epipole free, so it can be placed to fit any two. Those are for the filter's gate.
    assert np.sum(first.pixels[:, 0] < WIDTH // 3) > 50 and jumped.sum() <= 2
    assert lived[first.pixels[:, 0] > WIDTH // 3 + 15].mean() > 0.9


def test_a_trembling_camera_rests_and_keeps_no_images(wall):
    trembles = np.random.default_rng(1).uniform(-0.12, 0.12, (16, 2))
    first, *rest, off = track(film(wall, [*(shift(*tremble) for tremble in trembles), shift(4)]))
    assert first.keep and not any(view.keep for view in rest)
    assert [view.resting_s for view in rest] == pytest.approx([view.time_s for view in rest])
    assert off.keep and off.resting_s == 0


def test_a_creeping_camera_never_rests_for_long(wall):
    views = track(film(wall, [shift(0.1 * step) for step in range(30)]))
    assert max(view.resting_s for view in views) < CONFIG.still_s
    assert sum(view.keep for view in views) >= 4


def test_parallax_is_kept_sooner_than_a_turn(wall):
    def gaps_s(images):
        return [b - a for a, b in pairwise(view.time_s for view in track(images, period_s=0.025) if view.keep)]

    sliding = gaps_s([two_depths(wall, step) for step in range(18)])
    turning = gaps_s(film(wall, [turn([0, 0.004 * step, 0])[1] for step in range(18)]))
    assert CONFIG.keep_min_s <= min(sliding) <= max(sliding) < CONFIG.keep_max_s <= min(turning)


def test_a_large_image_is_tracked_smaller_with_the_same_rays():
    large = Camera("radtan", 1920, 1080, (1400, 1400, 950, 545, -0.1, 0.02, 0, 0, 0))
    tracker, image = Tracker(large, SLOTS, CONFIG), np.zeros((1080, 1920), np.uint8)
    image[290:311, 1490:1511] = 255
    small = tracker.shrink(image)
    assert small.size == pytest.approx(CONFIG.max_pixels, rel=0.01)
    moments = cv2.moments(small)
    centre = moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]
    np.testing.assert_allclose(tracker.camera.unproject(centre), large.unproject((1500, 300)), atol=5e-5)


def track_sparing(images):
    tracker = Tracker(CAMERA, SLOTS, CONFIG)
    return [tracker.track(i * PERIOD_S, image, np.eye(3), may_skip=True) for i, image in enumerate(images)]


def test_in_gentle_motion_only_the_kept_images_are_looked_at_and_their_tracks_are_as_good(wall):
    images = [two_depths(wall, 0.5 * step) for step in range(17)]
    views, every = track_sparing(images), track(images)
    assert [view.keep for view in views] == [view.keep for view in every]
    assert all(view.is_skipped != view.keep for view in views[2:])
    shared = views[0].shared_with(views[-1]) & every[0].shared_with(every[-1])
    assert shared.sum() > 0.7 * SLOTS
    assert np.median(np.linalg.norm(views[-1].pixels[shared] - every[-1].pixels[shared], axis=1)) < 0.05


@pytest.mark.parametrize("px_per_image", [0.0, 20.0])
def test_no_image_is_skipped_at_rest_or_in_fast_motion(wall, px_per_image):
    views = track_sparing(film(wall, [shift(px_per_image * step) for step in range(8)]))
    assert not any(view.is_skipped for view in views)
