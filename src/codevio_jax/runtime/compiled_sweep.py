"""The compiled refinement of a keyframe's depth."""

from functools import partial
from typing import Any

import jax

from codevio_jax.depth import sweep
from codevio_jax.runtime.programs import Built, compiled, jit_anew


class CompiledSweep:
    def __init__(self, example: tuple[sweep.LogDepthMap, sweep.Views], device: jax.Device) -> None:
        self._device = device
        (self._refine,), _ = compiled("sweep", example, device, partial(_compile, example, device))

    def refine(self, prior: sweep.LogDepthMap, views: sweep.Views) -> sweep.LogDepthMap:
        """NumPy arrays in and out."""
        return jax.device_get(self._refine(*jax.device_put((prior, views), self._device)))


def _compile(example: Any, device: jax.Device) -> Built:
    with jax.enable_x64(False):
        return [jit_anew(sweep.refine).lower(*jax.device_put(example, device)).compile()], None
