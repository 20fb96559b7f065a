"""--mask."""

import cv2
import numpy as np
import pytest
import tyro

from codevio_jax.cli._recording_options import RecordingOptions
from codevio_jax.errors import InputError
from codevio_jax.recordings import open_recording

HIDDEN = np.zeros((48, 64), bool)
HIDDEN[37:, 11:50] = True


@pytest.mark.parametrize(
    ("name", "paint"), [("a.png", [255]), ("a.png", [1]), ("a.png", [0, 0, 255]), ("a.jpg", [255]), ("a.bmp", [90])]
)
def test_what_is_not_black_is_ignored(folder, tmp_path, name, paint):
    cv2.imwrite(str(tmp_path / name), HIDDEN[..., None] * np.array(paint, np.uint8))
    recording = tyro.cli(RecordingOptions, args=[str(folder), "--mask", str(tmp_path / name)]).open()
    assert np.array_equal(recording.calibration.mask, HIDDEN)
    assert open_recording(folder).calibration.mask is None


@pytest.mark.parametrize(
    ("image", "cause"),
    [(None, "it is missing"), (np.ones((48, 64)), "whole image"), (np.eye(9), "9 x 9, but the camera is 64 x 48")],
)
def test_a_mask_that_cannot_serve_is_refused(folder, tmp_path, image, cause):
    if image is not None:
        cv2.imwrite(str(tmp_path / "mask.png"), image.astype(np.uint8))
    with pytest.raises(InputError, match=f"mask.png: .*{cause}"):
        open_recording(folder, mask=tmp_path / "mask.png")
