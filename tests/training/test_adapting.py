import json

import cv2
import numpy as np
import pytest
from results.made_up_runs import START_NS, depth_map, estimate, pose, write_run

from codevio_jax import Camera, Finding, InputError
from codevio_jax.keyframes.upright import UprightView
from codevio_jax.training.augmentation import with_near_thing
from codevio_jax.training.examples import depths_at
from codevio_jax.training.fixed_pixels import PosedDepth, fixed_pixels
from codevio_jax.training.frames import RgbdFrame
from codevio_jax.training.recipe import Recipe, Sampling
from codevio_jax.training.run_examples import RunBatches
from codevio_jax.training.run_frames import RunFrames, open_runs
from codevio_jax.training.run_points import KeyframePoints, SparseInput, TrackedPoints, keyframe_points

CAMERA = Camera.pinhole(128, 96, 100.0, 100.0, 63.5, 47.5)
WALL_M, STEP_M, STEP_PX = 2.0, 0.1, 5
PAINT = (128 + cv2.GaussianBlur(np.random.default_rng(0).normal(0, 150, (96, 300)), (0, 0), 1.2)).clip(0, 255)
PAINT[60:] = 128  # bare plaster


def view(index, depth_m=WALL_M, relative_sigma=0.02):
    """Of a camera that moves along the wall."""
    grey = PAINT[:, STEP_PX * index :][:, :128].astype(np.uint8)
    depth = np.full(grey.shape, depth_m, np.float32)
    return PosedDepth(grey, depth, relative_sigma * depth, pose((STEP_M * index, 0, 0)))


def write_wall(out, dot_m=1.5, relative_sigma=0.02, **options):
    def estimates():
        for index in range(14):
            grey, depth, _, moved = view(index)
            dot = np.array([[40.0, 75.0, dot_m]])
            cv2.circle(grey, (40, 75), 3, 255, cv2.FILLED)
            time_ns = START_NS + index * 10**8
            keyframe = depth_map(depth, relative_sigma, moved, time_ns, CAMERA, image=grey, input_points=dot)
            yield estimate(time_ns, moved, (keyframe,))

    write_run(out, estimates(), **options)
    return out


def test_texture_seen_with_parallax_is_fixed_and_a_sure_guess_on_plaster_is_not():
    fixed = fixed_pixels(view(2), [view(0), view(4)], CAMERA)
    assert fixed[:55].mean() > 0.95 and not fixed[75:].any()


@pytest.mark.parametrize(
    ("keyframe", "other"),
    [(view(0, depth_m=2.8), view(2, depth_m=2.8)), (view(0), view(0)), (view(0, relative_sigma=0.3), view(2))],
    ids=["wrong in both maps", "no parallax", "unsure"],
)
def test_what_the_images_do_not_fix_is_left_out(keyframe, other):
    assert fixed_pixels(keyframe, [other], CAMERA).mean() < 0.02


def test_runs_become_frames_and_the_filter_s_points_stay_on_what_they_showed(tmp_path):
    frames = open_runs([write_wall(tmp_path / "a"), write_wall(tmp_path / "more" / "b").parent])
    assert len(frames) == 28 and set(np.unique(frames[3].depth.round(3))) == {0, WALL_M}
    batch = RunBatches(frames, Recipe(sampling=Sampling(max_points=20))).at(0, range(40))
    examples, slots = np.nonzero(batch.points.valid & (batch.points.valid.sum(1, keepdims=True) == 1))
    x, y = np.rint(batch.points.pixels[examples, slots]).astype(int).T
    assert len(examples) > 8
    is_on_dot = batch.image[examples, y, x] > np.percentile(batch.image[examples], 90, axis=(1, 2))
    assert is_on_dot.mean() > 0.8  # Some views are overexposed, or get something in front.


@pytest.mark.parametrize("made_up_share", [0.0, 1.0])
def test_however_a_view_is_varied_its_points_keep_the_depth_of_their_surface(made_up_share):
    depth = np.tile(np.linspace(1, 6, 224, dtype=np.float32), (224, 1))
    frame = RgbdFrame(cv2.cvtColor(cv2.resize(PAINT[:60].astype(np.uint8), (224, 224)), cv2.COLOR_GRAY2RGB), depth)
    corners = np.random.default_rng(0).integers(224, size=(60, 2))
    given = SparseInput(corners, depths_at(depth, corners), moves=np.zeros(60))
    frames = RunFrames(lambda _: frame, ["slope"], [0], [KeyframePoints(given, given, lags=np.empty(0))], [depth])
    recipe = Recipe(sampling=Sampling(max_points=60, made_up_share=made_up_share))
    batch = RunBatches(frames, recipe).at(0, range(40))
    examples, slots = np.nonzero(batch.points.valid)
    x, y = np.rint(batch.points.pixels[examples, slots]).astype(int).T
    errors = np.abs(np.log(batch.points.depths[examples, slots] / batch.depth[examples, y, x]))
    assert np.mean(errors < (0.1 if made_up_share else 0.02)) > 0.7  # The others show through a near thing.
    assert np.ptp(np.log(batch.depth.max(axis=(1, 2)) / np.median(batch.depth, axis=(1, 2)))) > 0.4


def test_other_keyframes_points_land_where_they_are_and_come_from_one_side_in_time():
    def tracked(lag):
        """Each keyframe tracks the spot of the wall that is straight ahead of it."""
        return TrackedPoints(np.array([[63.5, 47.5, WALL_M]]), pose((2 * STEP_M * lag, 0, 0)))

    upright = UprightView((128, 96), turns=0)
    points = keyframe_points(np.empty((0, 3)), {lag: tracked(lag) for lag in range(-9, 10)}, CAMERA, upright)
    assert sorted(points.lags) == list(range(-4, 5))  # The others were seen from too far away.
    expected = upright.pixels(np.column_stack([63.5 + 2 * STEP_PX * points.lags, np.full(9, 47.5)]))
    np.testing.assert_allclose(points.in_view.pixels, expected, atol=1e-3)
    np.testing.assert_allclose(points.in_view.depths, WALL_M, rtol=1e-6)
    rng = np.random.default_rng(0)
    sides = {frozenset(np.sign(np.rint(points.drawn(rng).pixels[:, 0] - 111.5))) - {0} for _ in range(50)}
    assert sides == {frozenset(), frozenset([1]), frozenset([-1])}


def test_a_near_thing_is_put_in_front_with_its_own_picture_and_without_its_background():
    wall = RgbdFrame(np.zeros((224, 224, 3), np.uint8), np.full((224, 224), 3, np.float32))
    donor = RgbdFrame(np.full((224, 224, 3), 100, np.uint8), np.full((224, 224), 9, np.float32))
    donor.image[:, 90:130], donor.depth[:, 90:130] = 200, 5
    image, depth = with_near_thing(wall, donor, np.random.default_rng(0))
    is_near = depth < 0.9 * 3
    assert is_near.sum() == 224 * 40 and np.median(image[is_near]) == 200
    assert not image[~is_near].any() and np.all(depth[~is_near] == 3)


def test_a_run_that_was_not_trusted_or_not_finished_is_refused(tmp_path):
    doubt = Finding("weak-scale", START_NS, START_NS, repaired=False, detail="")
    run = write_wall(tmp_path, summary={"findings": [doubt]})
    with pytest.raises(InputError, match="not a trusted run: its trust is doubtful"):
        open_runs([run])
    (run / "summary.json").write_text(json.dumps({"format_version": 1}))
    with pytest.raises(InputError, match="no verdict"):
        open_runs([run])
    (run / "summary.json").unlink()
    with pytest.raises(InputError, match="did not finish"):
        open_runs([run])
