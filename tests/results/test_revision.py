"""Refining changes a run's files all at once, whenever it is stopped."""

import errno
import json
import os
import shutil
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from results.made_up_runs import pose, slide, write_run

from codevio_jax.results import RunSummary, RunWriter
from codevio_jax.results.refined import Refined

UNFINISHED = RunSummary("flight", {}, [], {}, 1.5, 3, refined={"status": "unfinished"})
DONE = replace(UNFINISHED, refined={"status": "done"})


@pytest.fixture(autouse=True)
def short_report(monkeypatch):
    monkeypatch.setattr("codevio_jax.results.writer.render_report", lambda content: content.mesh.positions.tobytes())


def finish(writer):
    """The filter's part. Gives poses that are a metre from its own."""
    estimates = list(slide(3))
    for estimate in estimates:
        writer.add(estimate)
    writer.finish(UNFINISHED)
    moved = pose((0, 0, 1))
    smoother = SimpleNamespace(world_from_camera=lambda _: moved[None], points_seen=lambda *_: np.empty((0, 3)))
    smoother.places = []
    return Refined(smoother, estimates, np.stack([moved] * 3))


def as_read(out):
    """What a program finds that opens the run's files by name."""
    return {path.name: path.read_bytes() for path in out.glob("[!.]*") if path.is_file() and path.stem != "manifest"}


def after_each_change(monkeypatch, act):
    """Calls `act` whenever a name on the disk has come, gone or been given to another file."""
    is_acting = False

    def watched(change):
        def change_and_act(*arguments, **options):
            nonlocal is_acting
            change(*arguments, **options)
            if not is_acting:
                is_acting = True
                act()
                is_acting = False

        return change_and_act

    for name in ("replace", "rename", "symlink", "link", "unlink", "mkdir", "rmdir"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))


def test_a_kill_at_any_moment_leaves_the_old_set_or_the_new(tmp_path, monkeypatch):
    out = tmp_path / "run"
    left = []
    with RunWriter(out) as writer, monkeypatch.context() as patch:
        refined = finish(writer)
        old = as_read(out)
        after_each_change(patch, lambda: left.append(shutil.copytree(out, tmp_path / str(len(left)), symlinks=True)))
        writer.finish_refined(DONE, None, refined)
    new = as_read(out)
    changed = {name for name in new if new[name] != old.get(name)}
    assert len(changed) == 7 and {"mesh.ply", "trajectory_refined.txt", "summary.json"} < changed
    assert not list(out.glob(".*")) and not any(path.is_symlink() for path in out.iterdir())

    assert as_read(left[0]) == old and as_read(left[-1]) == new
    for folder in left:
        assert as_read(folder) in (old, new)
        monkeypatch.setattr("codevio_jax.results.writer.render_report", lambda content: b"")
        write_run(folder, slide(1, keyframe_every=None), overwrite=True)
        assert len(os.listdir(folder)) == 5


def test_ctrl_c_at_any_moment_leaves_a_summary_that_fits_the_files(tmp_path, monkeypatch):
    statuses = []
    for changes_allowed in count(0, 3):
        out = tmp_path / str(changes_allowed)
        changes = count()

        def interrupt(changes=changes, changes_allowed=changes_allowed):
            if next(changes) == changes_allowed:
                raise KeyboardInterrupt

        with RunWriter(out) as writer, monkeypatch.context() as patch:
            refined = finish(writer)
            old_mesh = (out / "mesh.ply").read_bytes()
            after_each_change(patch, interrupt)
            try:
                writer.finish_refined(DONE, None, refined)
                break
            except KeyboardInterrupt:
                writer.note_interrupted_refining()
        files = as_read(out)
        statuses.append(json.loads(files["summary.json"])["refined"]["status"])
        assert (statuses[-1] == "done") == (files["mesh.ply"] != old_mesh) == ("trajectory_refined.txt" in files)
    assert set(statuses) == {"interrupted", "done"}


def test_a_failure_after_the_new_map_was_built_leaves_the_old_one_in_the_report_too(tmp_path, monkeypatch):
    def run_out_of_memory(content):
        raise MemoryError

    with RunWriter(tmp_path) as writer:
        refined = finish(writer)
        old = as_read(tmp_path)
        with monkeypatch.context() as patch, pytest.raises(MemoryError):
            patch.setattr("codevio_jax.results.writer.render_report", run_out_of_memory)
            writer.finish_refined(DONE, None, refined)
        writer.finish_refined(UNFINISHED, None, None)
    assert as_read(tmp_path) == old


@pytest.mark.parametrize("lacking", ["symlink", "link"])
def test_a_file_system_without_links_gets_the_same_files_and_never_a_summary_of_others(tmp_path, monkeypatch, lacking):
    def refuse(*arguments, **options):
        raise OSError(errno.EPERM, "no links")

    with RunWriter(tmp_path / "usual") as writer:
        writer.finish_refined(DONE, None, finish(writer))
    new = as_read(tmp_path / "usual")
    out = tmp_path / "stick"
    seen = []
    with RunWriter(out) as writer:
        refined = finish(writer)
        monkeypatch.setattr(os, lacking, refuse)
        after_each_change(monkeypatch, lambda: seen.append(as_read(out)))
        writer.finish_refined(DONE, None, refined)
    assert seen[-1] == new and all(files in (seen[0], new) or "summary.json" not in files for files in seen)
