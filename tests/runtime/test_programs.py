"""Compiled programs are kept between runs."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from codevio_jax.runtime import programs

# Says whether JAX's own cache served a jitted function.
JITTED = """
import jax, numpy as np
from codevio_jax.cli._runtime import use_compilation_cache

use_compilation_cache()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
for _ in range(2):
    assert float(jax.jit(lambda x: 2 * x)(np.float32(3))) == 6
    print("/jax/compilation_cache/cache_hits" in events)
    jax.clear_caches()
"""


@pytest.fixture
def new_cache(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "not" / "yet"))
    yield
    jax.config.update("jax_compilation_cache_dir", before)


def zero_late(path):
    content = path.read_bytes()
    path.write_bytes(content[:-600] + bytes(512) + content[-88:])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:20])


@pytest.fixture
def needs_compiling(new_cache, monkeypatch):
    """A function that uses a stored program as a new run would, and says whether that had to build it."""
    example = np.arange(3, dtype=np.float32)

    def run():
        builds = []

        def build():
            builds.append(programs.jit_anew(lambda x: 2 * x).lower(example).compile())
            return builds, bytes(range(256)) * 40  # which would load however it was damaged

        monkeypatch.setattr(programs, "_loaded", {})
        (double,), _ = programs.compiled("double", example, jax.devices()[0], build)
        np.testing.assert_array_equal(double(example), [0, 2, 4])
        return bool(builds)

    return run


def test_a_cache_folder_that_does_not_exist_yet_serves_the_second_run(needs_compiling):
    assert [needs_compiling(), needs_compiling()] == [True, False]


@pytest.mark.parametrize("damage", [zero_late, flip_a_bit, cut_short])
def test_a_damaged_program_is_compiled_again_once(needs_compiling, tmp_path, damage):
    needs_compiling()
    (stored,) = tmp_path.rglob("codevio-double-*")
    damage(stored)
    assert [needs_compiling(), needs_compiling()] == [True, False]


def test_a_damaged_entry_of_jaxs_own_is_compiled_again_once(tmp_path):
    def served():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        process = subprocess.run([sys.executable, "-c", JITTED], env=environment, capture_output=True, text=True)
        assert process.returncode == 0 and "cache" not in process.stderr, process.stderr
        return process.stdout.split()

    assert served() == ["False", "True"]
    (entry,) = tmp_path.glob("*-cache")
    flip_a_bit(entry)
    assert served() == ["False", "True"]


def test_an_option_that_xla_has_dropped_costs_nothing_else():
    lowered = jax.jit(lambda x: 2 * x).lower(1.0)
    assert programs.compile_with(lowered, jax.devices("cpu")[0], {"xla_cpu_no_such_option": True})(3.0) == 6.0
