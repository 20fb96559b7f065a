"""The programs in examples/, as modules."""

from functools import cache, partial
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import SimpleNamespace

import jax

FOLDER = Path(__file__).parents[2] / "examples"


@cache
def example(name):
    spec = spec_from_file_location(name, FOLDER / f"{name}.py")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def unoptimised(module):
    """With its own `jax.jit` told not to optimise, which would take far longer than these short runs."""
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
    jit = partial(jax.jit, compiler_options=options)
    for name, value in vars(module).items():
        if isinstance(value, jax.stages.Wrapped):
            setattr(module, name, jit(value.__wrapped__))
    module.jax = SimpleNamespace(**vars(jax) | {"jit": jit})
    return module
