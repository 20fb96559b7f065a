import os
from pathlib import Path

import pytest

# Before JAX and NumPy load. Workers and subprocesses share compilations, and the user's own cache is left alone.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jaxtyping

PURE_PARTS = ("geometry", "models", "filter", "depth")
jaxtyping.install_import_hook([f"codevio_jax.{part}" for part in PURE_PARTS], "shapes.checked")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """The shapes in annotations are checked in the tests of the pure parts, and in their fixtures."""
    folder = item.path.relative_to(Path(__file__).parent).parts[0]
    jaxtyping.config.update("jaxtyping_disable", folder not in PURE_PARTS)


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, NYUv2 frames, calibration files and bags."""
    folder = os.environ.get("CODEVIO_DATA")
    if not folder:
        pytest.skip("needs real data: set CODEVIO_DATA to its folder")
    return Path(folder).resolve()
