import csv
import io
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.backends.backend_pdf import PdfPages

from codevio_jax import InputError
from codevio_jax.comparison import plots, tables
from codevio_jax.comparison.others import read_others
from codevio_jax.comparison.plan import Entry, Setting, find_entries, settings_of
from codevio_jax.comparison.running import Run
from codevio_jax.comparison.scoring import Outcome, scored_together
from codevio_jax.recordings import Trajectory

SECOND_NS = 10**9


def circle(first_s=0, last_s=10, radius_m=1.0, error_m=lambda t: 0 * t):
    t = np.arange(round(first_s * 20), round(last_s * 20) + 1) / 20
    positions = np.column_stack([radius_m * np.cos(t), radius_m * np.sin(t), error_m(t)])
    return Trajectory(np.rint(t * SECOND_NS).astype(int), positions, np.tile([0.0, 0, 0, 1], (len(t), 1)))


def entry(name="walk", truth=None):
    made = Entry(name, Path(name))
    vars(made)["truth"] = truth or circle()
    return made


def scored(trajectories, recording=None, start_s=0.0, alignment="posyaw"):
    recording = recording or entry()
    outcomes = [Outcome(recording, name, start_s, trajectory=item) for name, item in trajectories.items()]
    return scored_together(outcomes, (0, 10 * SECOND_NS), alignment)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def save(path, trajectory):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.column_stack([trajectory.times_ns / 1e9, trajectory.positions, trajectory.quaternions_xyzw]))


def test_an_error_outside_the_common_span_does_not_count_and_coverage_shows_who_started_late():
    early, late, absent = scored({"early": circle(error_m=lambda t: 1.0 * (t < 3)), "late": circle(4), "absent": None})
    assert early.values["ate_m"] == pytest.approx(0, abs=1e-9) and early.values["own_span_ate_m"] > 0.4
    assert early.values["common_s"] == late.values["common_s"] == 6
    assert [early.values["coverage"], late.values["coverage"]] == pytest.approx([1, 0.6])
    assert late.values["first_pose_s"] == 4 and absent.values == {}


def test_gaps_and_held_poses_are_not_covered():
    whole = circle()
    whole.positions[20:41] = whole.positions[20]
    kept = np.r_[0:101, 160:201]
    broken = Trajectory(whole.times_ns[kept], whole.positions[kept], whole.quaternions_xyzw[kept])
    assert scored({"broken": broken})[0].values["covered_s"] == pytest.approx(10 - 1 - 3)


def test_what_means_nothing_is_blank():
    (still,) = scored({"a": circle(radius_m=0.002)}, entry(truth=circle(radius_m=0.001)))
    assert {"ate_m", "rpe_deg"} <= still.values.keys() and not {"ate_deg", "scale"} & still.values.keys()
    climb = circle(radius_m=0.001, error_m=lambda t: t)
    for alignment in ("posyaw", "se3"):
        (straight,) = scored({"a": climb}, entry(truth=climb), alignment=alignment)
        assert "ate_deg" not in straight.values and straight.values["scale"] == pytest.approx(1)
    apart = scored({"a": circle(0, 3), "b": circle(5, 9)})
    assert all("ate_m" not in item.values and "no time in common" in item.note for item in apart)
    sound, elsewhere = scored({"a": circle(), "b": circle(100, 110)})
    assert sound.values["common_s"] == 10 and "clock" in elsewhere.note


def test_starts_give_a_median_and_a_range():
    recording = entry()
    outcomes = [
        outcome
        for start_s, size in enumerate((0.1, 0.9, 0.2, None))
        for outcome in scored({"a": size and circle(radius_m=1 + size)}, recording, start_s)
    ]
    (row,) = rows(tables.table_csv(outcomes))
    assert [float(row[key]) for key in ("ate_m", "ate_m_min", "ate_m_max")] == pytest.approx([0.2, 0.1, 0.9], rel=0.02)
    assert (row["starts"], row["runs"], row["depth_rmse_m"]) == ("4", "3", "")
    assert re.search(r"3 of 4 .* 0\.196 \(0\.098 to 0\.884\)", tables.markdown(tables.shown_cells(outcomes)))


def test_names_stay_text():
    names = ["=SUM(A1), x", r"a|b *c* <i>&amp; `d` [e](f)", r"_V1_01 $\foo{ 50% #~^", "[x]\nrest"]
    outcomes = scored(dict.fromkeys(names, circle()), entry(r"$\bar$"))
    assert [row["system"] for row in rows(tables.table_csv(outcomes))] == [f"'{names[0]}", *names[1:]]
    cells = tables.shown_cells(outcomes)
    tokens = MarkdownIt().enable("table").parse(tables.markdown(cells))
    shown = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for parts in shown for part in parts} == {"text"}
    assert [parts[0].content for parts in shown[1 :: len(cells[0])]][1:] == [*names[:3], "[x] rest"]
    latex = tables.latex(cells)
    assert r"\_V1\_01 \$\textbackslash{}foo\{ 50\% \#\textasciitilde{}\textasciicircum{}" in latex
    assert {len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines() if "&" in line} == {len(cells[0]) - 1}
    for pdf in (plots.trajectories_pdf(outcomes), plots.errors_pdf(outcomes)):  # As formulas, they would not parse.
        assert pdf.startswith(b"%PDF") and b"/Count 1" in pdf


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
def test_pdflatex_prints_the_names_as_they_are(tmp_path):
    names = ["λ=0.1", "a---b", "why?`", r"\input{x}", "[x]&50%#", "*a<b"]
    (tmp_path / "table.tex").write_text(tables.latex([["A", "B"], *([name, "1"] for name in names)]), "utf-8")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    printed = subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, encoding="utf-8")
    assert [name for name in names if name not in printed.replace(" ", "")] == []


def test_long_names_stay_on_the_page(monkeypatch):
    figures = []
    monkeypatch.setattr(PdfPages, "savefig", lambda pdf, figure: figures.append(figure))
    for length in (12, 30, 200):
        plots.errors_pdf(scored({f"{number}_{'no_loops_' * 30}"[:length]: circle() for number in range(6)}))
    for figure in figures:
        figure.draw_without_rendering()
        legend = figure.legends[0].get_window_extent()
        assert legend.x0 >= 0 and legend.x1 <= figure.bbox.x1 and legend.y1 < figure.axes[-1].bbox.y0


def test_a_finished_run_is_stale_once_its_recording_changes(tmp_path):
    def run():
        return Run(Entry("walk", tmp_path), Setting("a"), start_s=0.0, out=tmp_path / "out")

    (tmp_path / "imu.csv").write_text("1")
    run().folder.mkdir(parents=True)
    (run().folder / "summary.json").touch()
    run().note_done()
    assert run().is_done()
    (tmp_path / "imu.csv").write_text("22")
    assert not run().is_done()


def test_a_folder_counts_as_its_members_each_once_and_under_its_own_name(tmp_path):
    for folder in ("room/V1_01/mav0/cam0", "room/__MACOSX/mav0", "hall/V1_01/cam0", "drive"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("room/V1_01.zip", "room/V1_02.zip", "room/V1_02.bag", "drive/metadata.yaml", "drive/0.db3", "a.bag"):
        (tmp_path / name).touch()
    (tmp_path / "room" / "loop").symlink_to(tmp_path)
    found = find_entries([tmp_path, tmp_path / "a.bag"])
    assert [item.name for item in found] == ["a", "drive", "hall/V1_01", "V1_02", "room/V1_01"]
    assert found[3].path.suffix == ".zip"


def test_a_slip_in_a_settings_file_shows_before_any_run(tmp_path):
    (tmp_path / "a.toml").write_text("[filter]\nlandmark = 3\n")
    with pytest.raises(InputError, match="landmarks"):
        settings_of([tmp_path / "a.toml"], [])


def test_files_find_their_recordings_by_name_or_else_by_stamps(tmp_path):
    entries = [entry("run1"), entry("run10"), entry("far", circle(100, 110))]
    for name in ("run1.txt", "run1_start5.txt", "run10/start5/trajectory.txt", "run1_start7.txt", "unnamed.txt"):
        save(tmp_path / name, circle())
    save(tmp_path / "seq3.txt", circle(101, 105))
    (tmp_path / "notes.txt").write_text("Run on Monday.\n")
    (system,) = read_others([f"a b={tmp_path}"], entries, [0.0, 5.0])
    found = {(key[0].name, key[1]): item.path.relative_to(tmp_path) for key, item in system.trajectories.items()}
    assert {key: path.as_posix() for key, path in found.items()} == {
        ("run1", 0): "run1.txt",
        ("run1", 5): "run1_start5.txt",
        ("run10", 5): "run10/start5/trajectory.txt",
        ("far", 0): "seq3.txt",
    }
    save(tmp_path / "run1_again.txt", circle())
    with pytest.raises(InputError, match="are both of run1"):
        read_others([f"a={tmp_path}"], entries, [0.0])
    with pytest.raises(InputError, match="NAME=PATH"):
        read_others([str(tmp_path)], entries, [0.0])
