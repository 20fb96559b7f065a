"""JAX's threads do not survive a fork, and a child that waited for them would hang."""

import os
import sys

from codevio_jax.errors import EstimatorError

_has_lost_threads = False


def refuse_if_forked() -> None:
    """Raise EstimatorError in a process that was forked from one in which JAX had started."""
    if _has_lost_threads:
        raise EstimatorError(
            "This process was forked after JAX had started its threads, and would hang without them. Start it with "
            'spawn instead: multiprocessing.get_context("spawn").'
        )


def _note_fork() -> None:
    global _has_lost_threads
    # Each public way of asking would start JAX. A fork before that does no harm.
    _has_lost_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
