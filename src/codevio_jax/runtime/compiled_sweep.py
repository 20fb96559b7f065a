"""The compiled refinement of a keyframe's depth."""

from functools import partial
from typing import Any

import jax
import numpy as np

from codevio_jax.depth import sweep
from codevio_jax.runtime.programs import Built, compile_with, compiled, jit_anew


class CompiledSweep:
    def __init__(self, example: tuple[sweep.LogDepthMap, sweep.Views], device: jax.Device) -> None:
        (self._refine,), _ = compiled("sweep", example, device, partial(_compile, example, device))

    def refine(self, prior: sweep.LogDepthMap, views: sweep.Views) -> sweep.LogDepthMap:
        """NumPy arrays in and out."""
        with jax.transfer_guard("allow"):
            return sweep.LogDepthMap._make(map(np.asarray, self._refine(prior, views)))


def _compile(example: Any, device: jax.Device) -> Built:
    with jax.enable_x64(False):
        lowered = jit_anew(sweep.refine).lower(*jax.device_put(example, device))
        options = {"xla_cpu_enable_fast_min_max": True}  # It meets no NaN, and gains a tenth.
        return [compile_with(lowered, device, options)], None
