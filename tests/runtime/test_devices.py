import os
import subprocess
import sys

import jax
import pytest

from codevio_jax import InputError
from codevio_jax.runtime.devices import filter_device, find_device

ON_THE_SECOND_DEVICE = """
import jax
from codevio_jax.depth import load_network
from codevio_jax.runtime.devices import find_device

placed = []
put = jax.device_put
jax.device_put = lambda *arguments: placed.append(put(*arguments)) or placed[-1]
load_network(device=find_device("cpu:1"))
print({array.device.id for array in jax.live_arrays()})
"""


@pytest.mark.parametrize("name", ["cpu", "CPU", "Cpu:0", " cpu "])
def test_a_name_may_have_any_case(name):
    assert find_device(name) == jax.devices("cpu")[0]


@pytest.mark.parametrize("name", ["cpu:99", "cpus", "cpu:first"])
def test_only_a_missing_gpu_is_told_to_install_cuda(name):
    with pytest.raises(InputError, match=r"JAX sees .*cpu:0.*Name one of those"):
        find_device(name)


def test_weights_for_another_device_never_touch_the_default_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    assert subprocess.check_output([sys.executable, "-c", ON_THE_SECOND_DEVICE], env=environment).strip() == b"{1}"


def test_beside_a_gpu_the_filter_stays_on_the_cpu_unless_told(monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda backend: [backend or "gpu"])
    assert (filter_device(""), find_device(""), filter_device("gpu")) == ("cpu", "gpu", "gpu")
