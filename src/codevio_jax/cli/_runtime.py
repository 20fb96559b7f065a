"""Process-wide settings, which a command may make and a library may not."""

import os
from pathlib import Path

from codevio_jax.runtime.jax_cache import check_jax_cache

_BUSY_CORES = 3


def prepare_to_estimate() -> None:
    """The cache, and no more threads than there are cores for."""
    import cv2
    import jax

    use_compilation_cache()
    # A Python traceback for each of the filter's operations costs a tenth of the time to compile and to load it.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Idle, OpenCV's workers spin, and the estimator's own threads already fill some cores.
    cv2.setNumThreads(max(cv2.getNumberOfCPUs() - _BUSY_CORES, 1))


def use_compilation_cache() -> None:
    """In the user's cache folder, unless JAX has been given one. If that cannot be written, each run compiles."""
    import jax

    check_jax_cache()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "codevio-jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
