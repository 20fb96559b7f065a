"""`codevio export --format colmap` and `nerfstudio`."""

import logging
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np

from codevio_jax.results.export import new_folder, require_run
from codevio_jax.results.origin import Origin, reopen
from codevio_jax.results.photogrammetry.layouts import colmap_files, nerfstudio_files
from codevio_jax.results.photogrammetry.model import SparseModel, triangulated
from codevio_jax.results.photogrammetry.photos import Photos
from codevio_jax.results.photogrammetry.tracks import CornerTracks

_LAYOUTS = {"colmap": colmap_files, "nerfstudio": nerfstudio_files}
_JPEG_QUALITY = (cv2.IMWRITE_JPEG_QUALITY, 97)
_FEW_POINTS = 30  # in a photo

logger = logging.getLogger(__name__)


def export_photos(
    run_dir: Path, out: Path, layout: str, origin: Origin, progress: Callable[[int, int], None]
) -> SparseModel:
    """Write the new folder `out`, which appears complete or not at all. `origin` wins over what the run noted."""
    require_run(run_dir)
    with new_folder(out) as write:
        photos = Photos(run_dir, reopen(run_dir, origin))
        logger.info("Exporting the %s poses.", "refined" if photos.is_refined else "filter's")
        tracks = CornerTracks(photos.camera)
        names, poses = [], []
        for done, photo in enumerate(photos, 1):
            tracks.add(photo)
            if photo.is_exported:
                names.append(f"{photo.stamp_ns}.jpg")
                poses.append(photo.world_from_camera)
                bgr = cv2.cvtColor(photo.rgb, cv2.COLOR_RGB2BGR)
                write(f"images/{names[-1]}", cv2.imencode(".jpg", bgr, _JPEG_QUALITY)[1].tobytes())
            progress(done, max(done, len(photos)))
        model = triangulated(photos.camera, names, np.array(poses), tracks.observations(), 1 / tracks.shrink)
        for name, content in _LAYOUTS[layout](model):
            write(name, content)
    if poor := np.count_nonzero(np.bincount(model.seen.photos, minlength=len(names)) < _FEW_POINTS):
        logger.warning(
            "%d of %d images see fewer than %d points. There the camera hardly moved, saw no texture, or has a poor "
            "pose.",
            *(poor, len(names), _FEW_POINTS),
        )
    return model
