"""Training on several hosts."""

import ipaddress
import logging
import socket

import jax

from codevio_jax.errors import InputError

logger = logging.getLogger(__name__)


def join_hosts(coordinator: str | None, count: int, index: int) -> None:
    """Make every host's devices visible to JAX. Call it before any other use of JAX. One host needs nothing."""
    if not 0 <= index < count:
        raise InputError(f"--host-index is {index} and --hosts is {count}. Number the hosts from 0.")
    if count == 1:
        if coordinator is not None:
            raise InputError("--coordinator is for several hosts. Say how many with --hosts.")
        return
    name, _, port = (coordinator or "").rpartition(":")
    if not name or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError("Several hosts need the address of host 0. Give it as --coordinator HOST:PORT.")
    # Left to itself, JAX would always listen on every interface, and would ask a cloud's metadata service for hosts.
    listen_on = f"{listening_address(name)}:{port}" if index == 0 else coordinator
    jax.distributed.initialize(
        coordinator, count, index, cluster_detection_method="deactivate", coordinator_bind_address=listen_on
    )


def listening_address(name: str) -> str:
    """Where host 0 must listen to be reached as `name`.

    Debian resolves a machine's own name to 127.0.1.1, while the other hosts know that name by its real address.
    """
    if name.lower() == "localhost" or _is_address(name):
        return name
    try:
        addresses = [ipaddress.ip_address(entry[4][0]) for entry in socket.getaddrinfo(name, None)]
    except (OSError, UnicodeError):
        raise InputError(f"--coordinator names {name}, which this host cannot resolve. Give its IP address.") from None
    if not all(address.is_loopback for address in addresses):
        return name
    logger.warning(
        "%s is a loopback address on this host, so the coordinator listens on every interface. "
        "To listen on one, give its IP address as --coordinator.",
        name,
    )
    return "[::]"


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return False
    return True
