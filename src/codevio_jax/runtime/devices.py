"""Choosing a JAX device by name, and counting the cores."""

import os

import jax

from codevio_jax.errors import InputError


def core_count() -> int:
    """Of those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def filter_device(name: str) -> jax.Device:
    """By default a CPU. One filter is many small steps in float64, which no GPU has been shown to do faster."""
    try:
        return find_device(name or "cpu")
    except InputError:  # JAX_PLATFORMS may leave the CPU out.
        return find_device(name)


def find_device(name: str) -> jax.Device:
    """`name` is a platform with an optional index, such as "gpu:1", or empty for JAX's default. Any case will do."""
    platform, _, index = (part.strip() for part in name.lower().partition(":"))
    try:
        return jax.local_devices(backend=platform or None)[int(index or 0)]
    except (RuntimeError, ValueError, IndexError):
        present = ", ".join(dict.fromkeys(f"{d.platform}:{d.id}" for d in jax.devices() + jax.devices("cpu")))
        lacks_cuda = platform in ("gpu", "cuda") and jax.default_backend() != "gpu"
        way_out = 'For an NVIDIA GPU, install with pip install ".[cuda]".' if lacks_cuda else "Name one of those."
        raise InputError(f"There is no device {name!r}; JAX sees {present}. {way_out}") from None
