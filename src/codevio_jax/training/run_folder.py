"""The folder of one training run: its recipe, checkpoints, log, pictures and weights."""

import json
import logging
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cv2
import jax
import numpy as np
import orbax.checkpoint as ocp

from codevio_jax.depth.network import Network
from codevio_jax.depth.weights import save_network
from codevio_jax.errors import InputError
from codevio_jax.folder_lock import lock_folder
from codevio_jax.training.curves import EventFile, Row, curves_png
from codevio_jax.training.recipe import Recipe
from codevio_jax.training.step import TrainState

FORMAT_VERSION = 1

logger = logging.getLogger(__name__)


class RunFolder:
    """Every host opens it and takes part in checkpoints. Only the first locks it, and writes the other files."""

    def __init__(self, path: Path, recipe: Recipe, frame_count: int) -> None:
        self.path = path
        self.weights_path = path / "weights.safetensors"
        self._log_path = path / "metrics.jsonl"
        self._writes = jax.process_index() == 0
        self._events: EventFile | None = None
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file. Give a folder as --out.")
        with lock_folder(path) if self._writes else ExitStack() as lock:
            self._claim({"format_version": FORMAT_VERSION, "frames": frame_count, **asdict(recipe)})
            self._checkpoints = ocp.CheckpointManager(path.resolve() / "checkpoints", options=options)
            self._lock = lock.pop_all()

    def restore(self, start: TrainState) -> TrainState:
        """The newest checkpoint, laid out like `start`, or `start` if there is none. The log is cut back to it."""
        state = start
        if (step := self._checkpoints.latest_step()) is not None:
            # Orbax has no error type of its own for a damaged checkpoint.
            try:
                state = self._checkpoints.restore(step, args=ocp.args.StandardRestore(start))
            except Exception as error:
                folder = self.path / "checkpoints" / str(step)
                cause = str(error.__cause__ or error)
                raise InputError(f"{folder}: damaged ({cause:.200}). Delete it to resume from before it.") from None
            logger.info("Resuming from step %d.", step)
        self._cut_log(-1 if step is None else step)
        if self._writes:
            self._events = EventFile(self.path / "tensorboard", self._logged_rows())
        return state

    def checkpoint(self, step: int, state: TrainState) -> None:
        self._checkpoints.save(step, args=ocp.args.StandardSave(state), force=True)

    def log(self, step: int, kind: str, values: dict[str, float]) -> None:
        row = {"step": step, "kind": kind, **values}
        if self._writes:
            with self._log_path.open("a") as file:
                print(json.dumps(row), file=file)
        if self._events:
            self._events.add(row)

    def write_validation(self, step: int, network: Network, picture: np.ndarray) -> None:
        """The weights so far, a picture of what they predict, and the curves. Untrained weights are not kept."""
        if self._writes:
            if step > 0:
                save_network(network, self.weights_path)
                (self.path / "curves.png").write_bytes(curves_png(self._logged_rows()))
            (self.path / "pictures").mkdir(exist_ok=True)
            (self.path / "pictures" / f"{step:07d}.jpg").write_bytes(cv2.imencode(".jpg", picture)[1].tobytes())

    def close(self) -> None:
        self._checkpoints.close()
        if self._events:
            self._events.close()
        self._lock.close()

    def _logged_rows(self) -> list[Row]:
        lines = self._log_path.read_text().splitlines() if self._log_path.exists() else []
        return [json.loads(line) for line in lines]

    def _claim(self, run: dict[str, Any]) -> None:
        """Refuse a folder that holds something else, or a checkpoint that another recipe made."""
        record = self.path / "run.json"
        if not record.exists():
            others = ("checkpoints", "pictures", "curves.png")
            ours = (self.weights_path, self._log_path, *(self.path / name for name in others))
            if taken := [path for path in ours if path.exists() and not record.exists()]:
                raise InputError(f"{taken[0]}: is there already, but not from a training run. Give another --out.")
        elif self.weights_path.exists() or any(self.path.glob("checkpoints/[0-9]*")):
            _require_same_run(record, json.loads(json.dumps(run)))
        if self._writes:
            try:
                _replace_text(record, json.dumps(run, indent=2) + "\n")
            except OSError as error:
                raise InputError(f"{self.path}: cannot be written ({error.strerror}). Give another --out.") from None

    def _cut_log(self, last_step: int) -> None:
        if self._writes and self._log_path.exists():
            lines = self._log_path.read_text(errors="replace").splitlines(keepends=True)
            _replace_text(self._log_path, "".join(line for line in lines if _logged_step(line) <= last_step))


def _require_same_run(record: Path, run: dict[str, Any]) -> None:
    try:
        earlier = _flatten(json.loads(record.read_bytes()))
        newer = earlier["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{record}: damaged, or not from a training run. Give another --out.") from None
    if newer:
        raise InputError(f"{record}: written by a newer release. Upgrade codevio-jax, or give another --out.")
    for key, value in _flatten(run).items():
        is_extended = key == "optimizer.steps" and isinstance(earlier.get(key), int) and value > earlier[key]
        if not key.startswith("reporting.") and not is_extended and earlier.get(key, value) != value:
            raise InputError(
                f"{record}: this run began with {key} = {earlier[key]}, and now it is {value}. Restore that to resume, "
                "or give another --out, with --init-weights to go on from this run's weights."
            )


def _flatten(run: dict[str, Any]) -> dict[str, Any]:
    tables = {name: value for name, value in run.items() if isinstance(value, dict)}
    nested = {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}
    return {name: value for name, value in run.items() if name not in tables} | nested


def _logged_step(line: str) -> float:
    """Infinite for a line that a kill cut short."""
    try:
        return float(json.loads(line)["step"]) if line.endswith("\n") else float("inf")
    except (ValueError, KeyError, TypeError):
        return float("inf")


def _replace_text(path: Path, text: str) -> None:
    partial = path.with_name(path.name + ".partial")
    partial.write_text(text)
    partial.replace(path)
