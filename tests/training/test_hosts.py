import socket

import pytest

from codevio_jax import InputError
from codevio_jax.training.hosts import listening_address

HOSTS_FILE = {"debian": ["127.0.1.1", "::1"], "node0": ["127.0.1.1", "192.0.2.7"]}


@pytest.fixture(autouse=True)
def _resolver(monkeypatch):
    def resolve(name, port):
        if name not in HOSTS_FILE:
            raise socket.gaierror
        return [(0, 0, 0, "", (address, 0)) for address in HOSTS_FILE[name]]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)


@pytest.mark.parametrize("name", ["node0", "192.0.2.7", "127.0.0.1", "[::1]", "localhost"])
def test_the_coordinator_listens_only_where_it_is_told_to(name):
    assert listening_address(name) == name


def test_a_host_that_knows_its_own_name_as_loopback_can_still_be_reached():
    assert listening_address("debian") == "[::]"


def test_an_unknown_name_is_explained():
    with pytest.raises(InputError, match="cannot resolve"):
        listening_address("typo")
