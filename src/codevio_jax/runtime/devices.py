"""Choosing a JAX device by name."""

import jax

from codevio_jax.errors import InputError


def find_device(name: str) -> jax.Device:
    """`name` is a platform with an optional index, such as "gpu:1", or empty for JAX's default."""
    platform, _, index = name.partition(":")
    try:
        return jax.local_devices(backend=platform or None)[int(index or 0)]
    except (RuntimeError, ValueError, IndexError):
        present = ", ".join(dict.fromkeys(f"{d.platform}:{d.id}" for d in jax.devices() + jax.devices("cpu")))
        raise InputError(
            f'There is no device {name!r}; JAX sees {present}. For an NVIDIA GPU, install with pip install ".[cuda]".'
        ) from None
