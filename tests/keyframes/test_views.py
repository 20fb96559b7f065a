"""The depth camera, the network's upright view of it, and the choice of neighbours."""

import cv2
import jax
import numpy as np
import pytest

from codevio_jax import Calibration, Camera
from codevio_jax.depth import MAP_SIZE
from codevio_jax.estimator.network_view import Shot, in_network_image
from codevio_jax.geometry.host_rotations import exp, pose_matrix
from codevio_jax.keyframes.depth_camera import DepthCamera, Exposure
from codevio_jax.keyframes.neighbours import Neighbour, choose
from codevio_jax.keyframes.pictures import Picture
from codevio_jax.keyframes.points import network_view
from codevio_jax.keyframes.upright import UprightView, upright_turns
from codevio_jax.sensors.images import Image

LENS = Camera("radtan", 640, 480, (420, 400, 330, 235, -0.25, 0.06, 1e-3, -1e-3, 0))
STILL = Exposure(LENS, np.zeros(3))
LEVEL = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]], float)  # world_from_camera, looking along x
SIZES = [(320, 240), (504, 152), (200, 368)]


def spot(size, centre, sigma_px=3.0):
    x, y = np.meshgrid(np.arange(size[0]) - centre[0], np.arange(size[1]) - centre[1])
    return (255 * np.exp(-(x**2 + y**2) / (2 * sigma_px**2))).round().astype(np.uint8)


def centre_of(image):
    moments = cv2.moments(image)
    return np.array([moments["m10"], moments["m01"]]) / moments["m00"]


@pytest.mark.parametrize("size", [(640, 480), (1242, 375), (360, 640)])
def test_the_depth_camera_has_the_images_proportions(size):
    camera = DepthCamera(Camera.pinhole(*size, 700, 700, size[0] / 2, size[1] / 2)).camera
    assert camera.width / camera.height == pytest.approx(size[0] / size[1], rel=0.04)
    assert camera.intrinsics[0] == pytest.approx(camera.intrinsics[1], rel=0.04)


@pytest.mark.parametrize("columns", [False, True])
def test_a_rolling_shutter_is_taken_out_of_the_image_and_put_back_for_the_network(columns):
    ray, turn = np.array([0.4, 0.35, 1.0]), np.array([0.01, 0.04, -0.01])
    pixel = LENS.project(ray)
    for _ in range(5):  # its place decides when it is read
        share = pixel[0] / LENS.width if columns else pixel[1] / LENS.height
        pixel = LENS.project(exp(turn * (share - 0.5)).T @ ray)
    assert np.linalg.norm(pixel - LENS.project(ray)) > 4
    view = DepthCamera(LENS)
    picture = Picture(Image(0, 0.0, 0.0, spot((640, 480), pixel)), Exposure(LENS, turn, columns), view)
    (expected,), _ = view.locate(ray[None])
    np.testing.assert_allclose(centre_of(picture.grey), expected, atol=0.15)

    plain = Picture(picture.image, STILL, view).grey
    x, y = np.rint(expected).astype(int)
    np.testing.assert_allclose(
        view.as_seen_through(LENS, picture.exposure)[y, x] + expected - (x, y), centre_of(plain), atol=0.15
    )
    calibration = Calibration(LENS, np.eye(4), reads_columns=columns)
    shot = Shot(np.eye(3, 4), np.append(LENS.intrinsics, 1.0), turn_rate=turn, turns=0, ids=np.zeros(0, int))
    (in_network,) = in_network_image(
        jax.device_put(network_view(calibration, view)), jax.device_put(shot), jax.numpy.asarray(expected[None])
    )
    np.testing.assert_allclose(in_network, centre_of(UprightView(view.size, 0).image(plain)), atol=0.15)


def test_rays_beyond_a_lenses_fold_are_not_seen():
    lens = Camera("radtan", 752, 480, (458, 458, 376, 240, -0.3, 0, 0, 0, 0))  # it folds at a tangent of 1.05
    view = DepthCamera(lens)
    rays = view.camera.unproject(np.argwhere(view.sees)[:, ::-1])
    assert np.max(np.hypot(rays[:, 0], rays[:, 1]) / rays[:, 2]) < 1.07 and view.sees.mean() > 0.8


def test_masked_pixels_are_not_seen():
    ignored = np.zeros((960, 1280), bool)
    ignored[720:] = True
    view = DepthCamera(LENS, ignored)
    rows = view.sources(STILL)[..., 1]
    assert view.sees[rows < 358].all() and not view.sees[rows > 361].any() and DepthCamera(LENS).sees.all()


def test_colour_lies_on_the_grey_image():
    rgb = np.full((480, 640, 3), (40, 60, 200), np.uint8)
    rgb[:, :330] = (200, 60, 40)
    image = Image(0, 0.0, 0.0, cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), colour=rgb[::2, ::2].copy())
    picture = Picture(image, STILL, DepthCamera(LENS))
    middle = round(picture.depth_camera.camera.intrinsics[2])
    assert np.abs(picture.colour[:, : middle - 3] - rgb[0, 0].astype(int)).max() <= 2
    assert np.abs(picture.colour[:, middle + 3 :] - rgb[0, -1].astype(int)).max() <= 2


@pytest.mark.parametrize("roll_deg", [0, 30, 80, 100, 180, -90, -140])
def test_the_network_sees_the_sky_above(roll_deg):
    world_from_camera = LEVEL @ exp(np.radians([0, 0, roll_deg]))
    view = DepthCamera(LENS)
    pixels, _ = view.locate(np.array([[1, 0, 0.3], [1, 0, -0.3]]) @ world_from_camera)
    sky, ground = UprightView(view.size, upright_turns(world_from_camera, otherwise=1)).pixels(pixels)
    right, down = ground - sky
    assert down > abs(right)


def test_looking_straight_down_keeps_the_last_turn():
    assert upright_turns(LEVEL @ exp(np.radians([-85, 0, 0])), otherwise=3) == 3


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("size", SIZES)
def test_images_points_and_maps_agree_in_the_networks_view(size, turns):
    view = UprightView(size, turns)
    pixel = np.multiply(size, (0.45, 0.6))
    image = view.image(spot(size, pixel, sigma_px=5.0))
    (there,) = view.pixels(pixel[None])
    image = image * (spot(image.shape, there, sigma_px=8.0) > 0)  # without its mirror images
    assert image.shape == (MAP_SIZE, MAP_SIZE)
    np.testing.assert_allclose(centre_of(image), there, atol=0.1)
    grid = np.indices(size[::-1], np.float32)[::-1].transpose(1, 2, 0).copy()
    np.testing.assert_allclose(centre_of(view.sampler(grid)(image.astype(np.float32))), pixel, atol=0.2)
    origin, *steps = view.pixels(np.array([[0.0, 0], [1, 0], [0, 1]]))
    width, height = np.abs(np.sum(steps - origin, axis=0))
    assert 0.98 < height / width < 1.72


def test_neighbours_lie_on_both_sides_and_face_the_same_way():
    view = DepthCamera(LENS)

    def at(right_m, yaw=0.0):
        picture = Picture(Image(0, right_m, 0.0, np.zeros(0)), STILL, view)
        return Neighbour(picture, pose_matrix(exp(np.array([0, yaw, 0])), np.array([-right_m, 0, 0])))

    keyframe = at(0.0).picture
    candidates = [*(at(right_m) for right_m in (-0.9, -0.3, -0.1, -0.01, 0.01, 0.1, 0.4, 0.9)), at(0.32, yaw=1.0)]
    assert [item.picture.image.time_s for item in choose(keyframe, candidates, depth_m=4.0)] == [0.4, -0.3, 0.1, -0.1]
    assert [item.picture for item in choose(keyframe, [], depth_m=4.0)] == [keyframe] * 4
