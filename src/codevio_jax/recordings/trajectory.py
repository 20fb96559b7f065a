"""Poses from files: TUM trajectories, and the ground truth of a recording."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.locate import (
    find_asl_root,
    find_table,
    is_bag,
    is_image_folder,
    is_video,
    unreadable_is_bad_input,
)
from codevio_jax.recordings.notices import Notices
from codevio_jax.recordings.samples.rows import joined
from codevio_jax.recordings.tables import columns
from codevio_jax.recordings.tables.table import Table
from codevio_jax.text_files import AnyPath

_TRUTH_FOLDERS = ("state_groundtruth_estimate0", "mocap0")


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses world_from_body, in time order."""

    times_ns: np.ndarray
    """(N,) int64"""
    positions: np.ndarray
    """(N, 3) metres"""
    quaternions_xyzw: np.ndarray
    """(N, 4), unit, Hamilton"""

    def __len__(self) -> int:
        return len(self.times_ns)


def read_tum(path: str | Path) -> Trajectory:
    """Rows of `t x y z qx qy qz qw`, unless a header gives another order."""
    return _read_poses(Path(path), columns.TUM_POSES)


def read_ground_truth(recording_path: str | Path) -> Trajectory | None:
    """The IMU's true poses in an ASL or TUM-VI recording, folder or zip; None if it has none."""
    table = _find_ground_truth(Path(recording_path))
    return None if table is None else _read_poses(table, columns.ASL_POSES)


def has_ground_truth(recording_path: str | Path) -> bool:
    """Without reading it."""
    return _find_ground_truth(Path(recording_path)) is not None


@unreadable_is_bad_input()
def _find_ground_truth(path: Path) -> AnyPath | None:
    if is_bag(path) or is_video(path) or is_image_folder(path):
        return None
    root = find_asl_root(path)
    return next((table for folder in _TRUTH_FOLDERS if (table := find_table(root / folder)).is_file()), None)


def _read_poses(path: AnyPath, schema: columns.Schema) -> Trajectory:
    notices = Notices()
    table = Table(path, schema, notices)
    rows = joined(table.blocks())
    named = dict(zip(schema.columns, rows.values.T, strict=True))
    positions = np.column_stack([named[f"position {axis}"] for axis in "xyz"])
    quaternions = np.column_stack([named[f"quaternion {axis}"] for axis in "xyzw"])
    lengths = np.linalg.norm(quaternions.clip(-2, 2), axis=1)
    is_unit = np.abs(lengths - 1) < 0.05
    if not is_unit.all():
        cause = f"{table.place(rows.numbers[~is_unit][0])}: the quaternion's length is not 1"
        if is_unit.mean() < 0.5:
            raise InputError(f"{cause}. The columns must be time, {', '.join(schema.columns)}.")
        notices.warn("bad poses", f"{cause}. Skipped {np.sum(~is_unit)} such rows.")
    return Trajectory(
        times_ns=rows.times_ns[is_unit],
        positions=positions[is_unit],
        quaternions_xyzw=quaternions[is_unit] / lengths[is_unit, None],
    )
