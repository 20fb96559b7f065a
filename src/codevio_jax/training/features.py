"""The frozen encoder's features, kept on disk: computing them costs more than the rest of a training step."""

import hashlib
import tempfile
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

from codevio_jax.depth.backbone import FEATURE_BLOCKS, FEATURES, GRID, REVISION, load_backbone
from codevio_jax.depth.dinov2 import extract_features
from codevio_jax.errors import InputError

FORMAT_VERSION = 1
_SHAPE = (1 + GRID**2, FEATURES)

_extract = jax.jit(extract_features)


class FeatureCache:
    """A file is named by its image's content, so runs and hosts can share a folder, and none can be out of date."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._backbone = jax.device_put(load_backbone())

    def of(self, image: np.ndarray) -> np.ndarray:
        """The features of a grey or RGB image of the network's size, in half precision whether kept or new."""
        facts = repr((FORMAT_VERSION, REVISION, FEATURE_BLOCKS, image.shape)).encode()
        path = self._folder / f"{hashlib.sha256(facts + image.tobytes()).hexdigest()[:32]}.npy"
        with suppress(OSError, ValueError, EOFError):  # a missing or damaged file is made anew
            if (kept := np.load(path)).shape == _SHAPE:
                return kept
        rgb = np.broadcast_to(np.atleast_3d(image), (*image.shape[:2], 3)).astype(np.float32)
        features = np.asarray(_extract(self._backbone, rgb)).astype(np.float16)
        self._store(path, features)
        return features

    def _store(self, path: Path, features: np.ndarray) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._folder) as scratch:
                whole = Path(scratch, path.name)
                np.save(whole, features)
                whole.replace(path)
        except OSError as error:
            raise InputError(
                f"{self._folder}: cannot be written ({error.strerror or error}). Each view of a frame needs 0.8 MB. "
                "Make room or give another --feature-cache, and run the command again to resume."
            ) from None
