import json
import re
import shutil
from dataclasses import replace

import jax
import numpy as np
import pytest
from depth import record_dinov2
from safetensors.numpy import load_file, save_file

from codevio_jax import InputError
from codevio_jax.depth import backbone, code_jacobian, condition, decode, load_network, update_code
from codevio_jax.depth.dinov2 import extract_features
from codevio_jax.depth.weights import SHIPPED_NAMES, SHIPPED_WEIGHTS, read_network

hub = pytest.importorskip("huggingface_hub")


@pytest.fixture(scope="module")
def encoder_file():
    try:
        return backbone._download()
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def _no_folder(monkeypatch):
    monkeypatch.delenv(backbone.FOLDER_VARIABLE, raising=False)


def test_the_encoder_agrees_with_the_reference_implementation(encoder_file):
    reference = json.loads(record_dinov2.REFERENCE.read_text())
    picture = record_dinov2.picture().astype(np.float32)
    features = np.asarray(jax.jit(extract_features)(backbone.load_backbone(), picture))
    sampled = features[list(record_dinov2.TOKENS), :: record_dinov2.CHANNEL_STRIDE]
    np.testing.assert_allclose(sampled, reference["features"], atol=1e-3)
    np.testing.assert_allclose(np.linalg.norm(features, axis=1), reference["token_norms"], rtol=1e-4)


def test_a_folder_serves_without_the_hub(encoder_file, tmp_path, monkeypatch):
    shutil.copy(encoder_file, tmp_path)
    monkeypatch.setattr(backbone, "_download", None)
    by_argument = load_network("large-grey", encoder=tmp_path)
    monkeypatch.setenv(backbone.FOLDER_VARIABLE, str(tmp_path))
    np.testing.assert_array_equal(by_argument.backbone["positions"], load_network("large-grey").backbone["positions"])


def test_a_missing_short_or_altered_encoder_is_explained(encoder_file, tmp_path):
    path = tmp_path / "model.safetensors"
    with pytest.raises(InputError, match=r"no such file.*download model\.safetensors"):
        backbone.load_backbone(tmp_path)
    path.write_bytes(encoder_file.read_bytes()[:1_000_000])
    with pytest.raises(InputError, match=r"cut short.*To replace it"):
        backbone.load_backbone(tmp_path)
    tensors = load_file(encoder_file)
    save_file(tensors | {"layernorm.bias": tensors["layernorm.bias"] + 1}, path)
    with pytest.raises(InputError, match="damaged, or not the weights"):
        backbone.load_backbone(tmp_path)


def test_a_damaged_download_names_the_file_to_delete(tmp_path, monkeypatch):
    (tmp_path / "blob").write_bytes(b"<html>")
    monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *_, **__: str(tmp_path / "blob"))
    with pytest.raises(InputError, match=r"Delete .*blob and run again"):
        backbone.load_backbone()


def test_without_a_connection_the_message_gives_the_ways_out_and_compact_still_loads(monkeypatch):
    def unreachable(*_, **__):
        raise ConnectionError("no route")

    monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *_, **__: None)
    monkeypatch.setattr(hub, "hf_hub_download", unreachable)
    with pytest.raises(InputError, match=r"could not be downloaded \(no route\).*CODEVIO_ENCODER.*`compact`"):
        load_network("large-grey")
    assert load_network("compact").backbone is None


@pytest.mark.parametrize("name", SHIPPED_NAMES[1:])
def test_a_shipped_head_is_small_and_is_what_its_name_says(name):
    path = SHIPPED_WEIGHTS.with_stem(name)
    config = read_network(path).config
    assert path.stat().st_size < 4e6
    assert (config.preset, config.code_size) == ("large", 32)
    assert (config.channels, config.sparse) == (3 if "rgb" in name else 1, "sparse" in name)


def test_a_file_wins_over_a_shipped_name(tmp_path, monkeypatch):
    shutil.copy(SHIPPED_WEIGHTS, tmp_path / "large-grey")
    monkeypatch.chdir(tmp_path)
    assert load_network("large-grey").config.preset == "compact"


def test_large_completes_a_room_and_its_code_takes_further_points(encoder_file, room, points_in):
    network = load_network("large-grey-sparse")
    zero = np.zeros(32, np.float32)

    @jax.jit
    def maps(network, points, further):
        conditioning = condition(network, room.image, *points)
        code, _ = update_code(network, conditioning, *further)
        at_zero = decode(network, conditioning, zero)
        linear = at_zero + code_jacobian(network, conditioning, zero) @ code
        return at_zero, decode(network, conditioning, code), linear

    at_zero, updated, linear = maps(network, points_in(60, right=112), points_in(100, seed=1))
    before, after = (np.abs(np.log(room.depth) + found) for found in (at_zero, updated))
    assert np.median(before[:, :112]) < 0.05
    assert after[:, 112:].mean() < 0.8 * before[:, 112:].mean()
    np.testing.assert_allclose(linear, updated, atol=1e-3)
    with pytest.raises(ValueError, match="has no encoder"):
        condition(replace(network, backbone=None), room.image, *points_in(1))


def test_large_lowers_for_cuda_in_float32_without_callbacks(encoder_file, room, points_in):
    leaves, structure = jax.tree.flatten(load_network("large-grey-sparse"))

    def offset(leaves):
        return condition(jax.tree.unflatten(structure, leaves), room.image, *points_in(9)).offset

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(offset), platforms=["cuda"])(leaves)
    assert exported.out_avals[0].dtype == np.float32
    assert not re.search(r"@\w*callback", exported.mlir_module())
