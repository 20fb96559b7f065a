"""Every command that writes a folder leaves one alone that is in use."""

from contextlib import closing

import pytest
from cli.runs import codevio
from results.made_up_runs import slide, write_run

from codevio_jax import InputError
from codevio_jax.folder_lock import lock_folder
from codevio_jax.results.export import new_folder
from codevio_jax.sim import write_recording
from codevio_jax.training.recipe import Recipe
from codevio_jax.training.run_folder import RunFolder


def assert_in_use(folder):
    with pytest.raises(InputError, match="in use"):
        lock_folder(folder)


@pytest.mark.parametrize(
    "command", ["simulate --seconds 0.1 --overwrite", "export {}", "export {} --format colmap", "compare {}"]
)
def test_a_folder_in_use_is_refused_and_stays_as_it_was(tmp_path, capsys, command):
    write_run(tmp_path / "run", slide(6))
    out = tmp_path / "out"
    with lock_folder(out):
        assert codevio(*(word.format(tmp_path / "run") for word in command.split()), "--out", out) == 2
        assert "in use" in capsys.readouterr().err and not any(out.iterdir())


def test_a_folder_is_held_while_it_is_written_and_no_longer(tmp_path):
    write_recording(tmp_path / "flight", seconds=0.1, progress=lambda *_: assert_in_use(tmp_path / "flight"))
    with new_folder(tmp_path / "export") as write:
        write("a.txt", b"a")
        assert_in_use(tmp_path / "export")
    with closing(RunFolder(tmp_path / "training", Recipe(), frame_count=9)), pytest.raises(InputError, match="in use"):
        RunFolder(tmp_path / "training", Recipe(), frame_count=9)
    for name in ("flight", "export", "training"):
        lock_folder(tmp_path / name).close()
