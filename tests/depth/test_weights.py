import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from safetensors.numpy import save

from codevio_jax import InputError
from codevio_jax.depth import NetworkConfig, load_network, save_network
from codevio_jax.depth.network import initialize_network
from codevio_jax.depth.weights import SHIPPED_WEIGHTS

WEIGHTS = initialize_network(NetworkConfig()).weights


def file_with(weights=WEIGHTS, **header):
    return save(weights, {"codevio": json.dumps({"format_version": 1, "config": {}, "scale_factor": 1} | header)})


def test_a_network_survives_its_file(tmp_path):
    network = replace(initialize_network(NetworkConfig(channels=3, sparse=False, code_size=8), 5), scale_exponent=1.25)
    save_network(network, tmp_path / "w.safetensors")
    loaded = load_network(str(tmp_path / "w.safetensors"))
    assert (loaded.config, loaded.scale_exponent) == (network.config, 1.25)
    np.testing.assert_equal({name: np.asarray(w) for name, w in loaded.weights.items()}, network.weights)


@pytest.mark.parametrize(("revision", "planes"), [(1, 2), (2, 3)])
def test_each_revision_of_the_paper_preset_keeps_its_own_input(tmp_path, revision, planes):
    save_network(initialize_network(NetworkConfig("paper", revision=revision)), tmp_path / "w.safetensors")
    assert (b"revision" in (tmp_path / "w.safetensors").read_bytes()[:20_000]) == (revision > 1)
    assert load_network(tmp_path / "w.safetensors").weights["unet.stem.kernel"].shape == (4 * planes, 16)


def test_the_shipped_file_is_small_and_passes_the_checks_of_any_other():
    assert SHIPPED_WEIGHTS.stat().st_size < 5e6
    assert load_network(SHIPPED_WEIGHTS).config == NetworkConfig("compact", 1, True, 32)


def test_loading_imports_no_heavy_library():
    script = (
        "import sys, codevio_jax.depth as d; d.load_network(); print({'flax', 'optax', 'orbax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


FAULTS = {
    "empty": (b"", "cut short"),
    "truncated": (file_with()[:-100], "cut short"),
    "a pickle": (b"\x80\x04K\x01." * 9, "not a safetensors file"),
    "another model": (save({"w": np.ones(2, np.float32)}), "some other model"),
    "newer": (file_with(format_version=2, config={"future": 1}), "version is 2.*Upgrade"),
    "unknown setting": (file_with(config={"width": 1}), "configuration is damaged"),
    "unknown preset": (file_with(config={"preset": "huge"}), "preset is 'huge'"),
    "unknown revision": (file_with(config={"revision": 2}), "revision is 2"),
    "bad factor": (file_with(scale_factor=-1), "scale_factor"),
    "other shapes": (file_with(config={"channels": 3}), r"unet.stem.kernel is float32 \(26, 32\)"),
    "missing tensor": (file_with(dict(list(WEIGHTS.items())[1:])), "is absent"),
    "not finite": (file_with(WEIGHTS | {"kernel_shape": np.full(2, np.nan, np.float32)}), "not finite"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_file_is_named_and_explained(tmp_path, fault):
    content, message = FAULTS[fault]
    (tmp_path / "w.safetensors").write_bytes(content)
    with pytest.raises(InputError, match=f"w.safetensors: .*{message}"):
        load_network(tmp_path / "w.safetensors")


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path, message in ((tmp_path / "none", "no such file"), (tmp_path, "is a folder")):
        with pytest.raises(InputError, match=message):
            load_network(path)
