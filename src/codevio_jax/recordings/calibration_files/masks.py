"""Images that say which of a camera's pixels to ignore."""

import logging

import numpy as np

from codevio_jax.calibration import Camera
from codevio_jax.errors import InputError
from codevio_jax.recordings.samples.image_headers import JPEG_START
from codevio_jax.recordings.samples.images import UnreadableImageError, decode_image, read_image_file
from codevio_jax.text_files import AnyPath

_LOGGER = logging.getLogger(__name__)
_JPEG_BLACK = 24  # Compression leaves a faint ringing around each edge.
_SUSPECT_SHARE = 0.6


def read_mask(path: AnyPath, camera: Camera, black: int = 0) -> np.ndarray | None:
    """True where the image is brighter than `black`. None if it is nowhere."""
    try:
        data = read_image_file(path)
        image = decode_image(data)
    except UnreadableImageError as error:
        raise InputError(f"{path}: the mask cannot be read: {error}. Give an image, such as a PNG.") from None
    height, width = image.shape
    if (width, height) != (camera.width, camera.height):
        sizes = f"the mask is {width} x {height}, but the camera is {camera.width} x {camera.height}"
        raise InputError(f"{path}: {sizes}. Draw it over one of the camera's images.")
    mask = image > max(black, _JPEG_BLACK if data.startswith(JPEG_START) else 0)
    rule = "Pixels are ignored where it is not black"
    if mask.all():
        raise InputError(f"{path}: the mask hides the whole image. {rule}, so paint black what is to be used.")
    if mask.mean() > _SUSPECT_SHARE:
        _LOGGER.warning("%s: the mask hides %.0f %% of the image. %s: is it inverted?", path, 100 * mask.mean(), rule)
    return mask if mask.any() else None
