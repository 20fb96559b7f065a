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


def test_a_rooms_keyframe_takes_half_of_its_pixels_bytes():
    camera = Camera.pinhole(340, 216, 210.0, 210.0, 169.5, 107.5)
    image, true_depth = simulate_flight(seconds=3, sensors=Sensors(camera=camera)).render(50)
    keyframe = depth_map(*spoiled(true_depth, np.random.default_rng(0)), camera=camera, image=image)
    written = sum(len(content) for _, content in keyframe_files(keyframe, keep_zero_code=False))
    assert written < 0.5 * (2 + 2 + 1) * image.size
