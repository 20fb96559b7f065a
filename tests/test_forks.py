"""A forked child is told what to do, and does not hang. tests/odometry has the estimator's own case."""

import subprocess
import sys

PROGRAM = """
import os, signal
import codevio_jax, jax, numpy as np

def in_child(work):
    if os.fork() == 0:
        signal.alarm(100)
        try:
            work()
        except codevio_jax.EstimatorError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()

def start_jax():
    codevio_jax.forks.refuse_if_forked()
    print(jax.numpy.ones(3).sum(), flush=True)

codevio_jax.Odometry, codevio_jax.complete_depth
in_child(start_jax)
start_jax()
in_child(lambda: codevio_jax.complete_depth(np.zeros((60, 80), np.uint8), [], []))
"""


def test_a_fork_is_refused_only_once_jax_has_started():
    printed = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True).stdout
    early_child, parent, late_child = printed.splitlines()
    assert early_child == parent == "3.0" and 'get_context("spawn")' in late_child
