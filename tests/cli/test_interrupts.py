"""Ctrl-C ends the command's own process, whatever it is doing."""

import os
import subprocess
import sys

from codevio_jax.sim import write_recording

PREAMBLE = """
import atexit, os, signal, sys, threading
from codevio_jax.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
atexit.register(print, "Python's own exit, which waits for XLA")
"""

WHILE_COMPILING = """
import jax
compile = jax.stages.Lowered.compile
def interrupted_compile(*arguments):
    print("begun")
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    compile(*arguments)
    print("compiled")
jax.stages.Lowered.compile = interrupted_compile
"""

WHILE_COLLECTING = """
import types
class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
def work(arguments):
    Garbage()
    for _ in range(600):
        threading.Event().wait(0.05)
sys.modules["codevio_jax.cli.run"] = types.SimpleNamespace(main=work)
"""


def run_apart(program, *arguments, **environment):
    command = [sys.executable, "-c", f"{PREAMBLE}{program}sys.exit(main())", "run", *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=900)


def test_ctrl_c_does_not_wait_for_a_compilation(tmp_path):
    write_recording(tmp_path / "flight", seconds=0.5)
    arguments = (tmp_path / "flight", "--out", tmp_path / "run", "--no-depth")
    process = run_apart(WHILE_COMPILING, *arguments, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache"))
    assert (process.returncode, process.stdout) == (130, "begun\n"), process.stderr
    assert process.stderr.endswith("error: Interrupted.\n") and not (tmp_path / "run").exists()


def test_a_ctrl_c_that_python_would_ignore_is_not_lost():
    process = run_apart(WHILE_COLLECTING)
    assert (process.returncode, process.stderr) == (130, "error: Interrupted.\n")
