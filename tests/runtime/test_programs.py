"""Compiled programs are kept between runs."""

import jax
import numpy as np
import pytest

from codevio_jax.runtime import programs


@pytest.fixture
def new_cache(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "not" / "yet"))
    yield
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_cache_folder_that_does_not_exist_yet_serves_the_second_run(new_cache, monkeypatch):
    example = np.arange(3, dtype=np.float32)
    builds = []

    def build():
        builds.append(programs.jit_anew(lambda x: 2 * x).lower(example).compile())
        return builds[-1:], None

    for _ in range(2):
        monkeypatch.setattr(programs, "_loaded", {})
        (double,), _ = programs.compiled("double", example, jax.devices()[0], build)
        np.testing.assert_array_equal(double(example), [0, 2, 4])
    assert len(builds) == 1
