"""The live view, saved to a file: no test opens a window or a connection."""

import sys
from pathlib import Path
from unittest.mock import create_autospec

import numpy as np
import pytest
from results.made_up_runs import slide, write_run

from codevio_jax.errors import InputError
from codevio_jax.results import LiveView


@pytest.fixture
def rerun():
    return pytest.importorskip("rerun", reason="needs the viewer extra")


def logged(rerun, path, entity, column):
    """What the file holds of one component, oldest first."""
    readers = rerun.chunk if hasattr(rerun, "chunk") else rerun.experimental  # where older releases keep them
    chunks = readers.RrdReader(path).stream()
    rows = [row for chunk in chunks if chunk.entity_path == entity for row in chunk.to_record_batch().to_pylist()]
    return [row[column] for row in sorted((row for row in rows if row.get(column)), key=lambda row: row["time"])]


@pytest.mark.filterwarnings("error")  # Rerun turns a wrong call into a warning
def test_a_saved_view_holds_the_run(rerun, tmp_path):
    outcome, path = write_run(tmp_path, slide(120), view=LiveView(window=False, rrd=True)), tmp_path / "view.rrd"
    assert len(logged(rerun, path, "/keyframe/depth", "DepthImage:buffer")) == outcome.depth_maps
    assert logged(rerun, path, "/plots/features", "Scalars:scalars") == [[150, 40]] * 120
    assert len(logged(rerun, path, "/world/map", "Mesh3D:vertex_positions")[-1]) == outcome.map_points > 0
    np.testing.assert_allclose(logged(rerun, path, "/world/path/1", "LineStrips3D:strips")[-1][0][-1], [2.38, 0, 0])
    write_run(tmp_path, slide(1), overwrite=True)
    assert not path.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_a_window_without_a_display_is_refused_before_the_run(rerun, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match="--save-rrd"):
        LiveView()


def test_a_viewer_that_does_not_start_is_reported_before_the_run(rerun, monkeypatch):
    spawn = create_autospec(rerun.spawn, side_effect=RuntimeError("no graphics adapter"))
    monkeypatch.setattr(rerun, "spawn", spawn)
    monkeypatch.setenv("DISPLAY", ":0")
    with pytest.raises(InputError, match=r"no graphics adapter.*--save-rrd"):
        LiveView()
    assert Path(spawn.call_args.kwargs["executable_path"]).is_file()


def test_without_rerun_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "rerun", None)
    with pytest.raises(InputError, match="pip install"):
        LiveView(window=False, rrd=True)
