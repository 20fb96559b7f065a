import io

import cv2
import numpy as np
import pytest
from PIL import Image
from results.made_up_runs import depth_map, spoiled

from codevio_jax.calibration import Camera
from codevio_jax.results.formats import keyframe_files
from codevio_jax.results.png import grey_png
from codevio_jax.sim import Sensors, simulate_flight


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (301, 403)])
def test_other_libraries_read_every_pixel_back(dtype, shape):
    image = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape[::-1], dtype, endpoint=True).T
    file = grey_png(image)
    np.testing.assert_array_equal(cv2.imdecode(np.frombuffer(file, np.uint8), cv2.IMREAD_UNCHANGED), image, strict=True)
    np.testing.assert_array_equal(Image.open(io.BytesIO(file)), image)


def test_a_rooms_keyframe_takes_a_third_of_its_pixels_bytes():
    camera = Camera.pinhole(340, 216, 210.0, 210.0, 169.5, 107.5)
    image, true_depth = simulate_flight(seconds=3, sensors=Sensors(camera=camera)).render(50)
    keyframe = depth_map(*spoiled(true_depth, np.random.default_rng(0)), camera=camera, image=image)
    written = sum(len(content) for _, content in keyframe_files(keyframe, keep_zero_code=False))
    assert written < 0.34 * (2 + 2 + 1) * image.size


def test_rounding_stays_far_inside_each_pixels_sigma_and_has_no_bias():
    rng = np.random.default_rng(0)
    depth_mm = np.exp(rng.uniform(np.log(50), np.log(65_000), (48, 64)))
    sigma_mm = depth_mm * np.exp(rng.uniform(np.log(1e-4), 0, depth_mm.shape))
    files = dict(keyframe_files(depth_map(depth_mm / 1000, sigma_mm / depth_mm, time_ns=1), keep_zero_code=False))
    depth, sigma = (np.array(Image.open(io.BytesIO(files[f"{name}/1.png"]))) for name in ("depth", "sigma"))
    assert np.all(np.abs(depth - depth_mm) <= np.maximum(np.minimum(sigma_mm / 8, depth_mm / 100), 0.51))
    assert np.all(np.abs(sigma - sigma_mm) <= np.maximum(sigma_mm / 16, 1))
    assert abs(np.mean(depth / depth_mm) - 1) < 2e-4 and abs(np.mean((sigma / sigma_mm)[sigma_mm > 20]) - 1) < 3e-3
