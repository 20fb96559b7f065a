"""Compiled programs, kept between runs.

JAX's persistent cache saves compiling a function but not tracing it, which takes seconds here. So whole executables are
stored in that cache's folder, if it has one, under a key that covers everything they were made from.
"""

import ctypes
import gc
import hashlib
import os
import pickle
import platform
import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from codevio_jax.runtime.devices import core_count

_SOURCES = (
    "calibration.py",
    "geometry/*.py",
    "models/*.py",
    "filter/*.py",
    "estimator/*.py",
    "depth/*.py",
    "runtime/compiled_*.py",
    "runtime/*program*.py",
)
_LIBRARIES = ("jax", "jaxlib", "flax")
_OPTIONS = ("jax_default_matmul_precision", "jax_disable_most_optimizations", "jax_threefry_partitionable")
"""JAX's settings that change a program's results or speed."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size

LIGHT_OPTIMIZATION = {"xla_backend_optimization_level": 1}
"""Quicker to compile, and no slower to run, but for long loops of arithmetic."""
_FOR_SMALL_ARRAYS = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
"""Only products of matrices go to XLA's kernel library, and to several threads. For the rest, that costs more."""
FOR_MANY_OPERATIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion,tree_reduction_rewriter",
}
"""For a long program of small arrays, these shorten compiling, and it runs no slower."""
_MOST_PARTS = 32  # in which LLVM compiles a program side by side. Each costs time of its own.

Built = tuple[list[Any], Any]
"""Compiled functions, and anything else that tracing them showed."""

First = TypeVar("First")
Second = TypeVar("Second")

_loaded: dict[str, Built] = {}


def compiled(name: str | None, example: Any, device: jax.Device, build: Callable[[], Built]) -> Built:
    """`build()`, or its stored result. `build` must rest on nothing but the structure and shapes of `example`.

    A program that holds a user's code has no `name`, and is not stored: no key here would show a change in that code.
    """
    if name is None:
        return build()
    leaves, structure = jax.tree.flatten(example)
    shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
    facts = (_environment(), str(structure), shapes, device.platform, device.id, device.device_kind, jax.device_count())
    options = [jax.config.values[option] for option in _OPTIONS]
    key = f"codevio-{name}-{hashlib.sha256(repr((facts, options)).encode()).hexdigest()[:32]}"
    if key not in _loaded:
        folder = jax.config.values["jax_compilation_cache_dir"]
        path = Path(folder, key) if folder and "://" not in str(folder) else None  # JAX also takes a bucket
        _loaded[key] = (path and _load(path, device)) or _store(path, build())
    return _loaded[key]


def side_by_side(first: Callable[[], First], second: Callable[[], Second]) -> tuple[First, Second]:
    """Both results, the first from another thread. XLA compiles without Python's lock, so one can trace meanwhile."""
    _bind_lapack()  # It imports parts of SciPy, which two threads must not do at once.
    thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="codevio-compiler")
    with _without_garbage_collection():
        future = thread.submit(first)
        thread.shutdown(wait=False)  # Ctrl-C must not wait for the compiler.
        other = second()
        results = future.result(), other
    _give_back_memory()
    return results


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes objects that stay, and Python would spend a second searching them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _give_back_memory() -> None:
    """XLA frees hundreds of megabytes after compiling or loading, which glibc would keep for that thread alone."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def compile_with(lowered: Any, device: jax.Device, cpu_options: dict[str, Any]) -> Any:
    """The options are XLA's own, and a later XLA that has dropped one does without them all."""
    if device.platform == "cpu":
        with suppress(jax.errors.JaxRuntimeError):
            parts = {"xla_cpu_parallel_codegen_split_count": min(2 * core_count(), _MOST_PARTS)}
            return lowered.compile(_FOR_SMALL_ARRAYS | parts | cpu_options)
    return lowered.compile()


def jit_anew(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` under a fresh name, which JAX's cache cannot hold: an executable from there cannot be stored again."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = f"codevio_{uuid.uuid4().hex}"
    return jax.jit(named, **options)


@cache
def _environment() -> str:
    package = Path(__file__).parents[1]
    sources = b"".join(path.read_bytes() for pattern in _SOURCES for path in sorted(package.glob(pattern)))
    processor = getattr(np._core._multiarray_umath, "__cpu_features__", None) or platform.node()  # type: ignore[attr-defined]
    versions = [version(library) for library in _LIBRARIES]
    return repr((hashlib.sha256(sources).hexdigest(), versions, processor, core_count(), os.environ.get("XLA_FLAGS")))


@cache
def _bind_lapack() -> None:
    """JAX does so when it lowers a call, but not when it loads one."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _load(path: Path, device: jax.Device) -> Built | None:
    """A file that is missing, damaged or another user's only costs a compilation."""
    with suppress(Exception):
        if not hasattr(os, "getuid") or path.stat().st_uid == os.getuid():
            stored, extra = pickle.loads(_checked(path.read_bytes()))
            _bind_lapack()
            load: Callable[..., Any] = serialize_executable.deserialize_and_load
            return [load(*parts, backend=device.client, execution_devices=[device]) for parts in stored], extra
    return None


def _checked(file: bytes) -> bytes:
    """What follows the checksum. Damaged machine code would load without complaint, and crash when it runs."""
    checksum, content = file[:_CHECKSUM_BYTES], file[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        raise ValueError("the checksum differs")
    return content


def _store(path: Path | None, built: Built) -> Built:
    if path is None:
        return built
    with suppress(OSError, ValueError, NotImplementedError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            whole = Path(folder, path.name)
            content = pickle.dumps(([serialize_executable.serialize(f) for f in built[0]], built[1]))
            whole.write_bytes(hashlib.sha256(content).digest() + content)
            whole.replace(path)
    return built
