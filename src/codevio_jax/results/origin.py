"""Where a run's recording is and how it was read: `origin.json`, by which an export finds the full images."""

from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path

from codevio_jax.errors import InputError
from codevio_jax.evaluation.files import read_versioned_json
from codevio_jax.recordings.choices import Choices
from codevio_jax.recordings.opening import open_source
from codevio_jax.recordings.source import Source
from codevio_jax.results import folder, formats

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Origin:
    recording: Path | None = None
    choices: Choices = field(default_factory=Choices)
    calib: tuple[Path, ...] = ()

    def file(self) -> bytes:
        assert self.recording is not None
        frame_times = self.choices.frame_times
        choices = replace(
            self.choices,
            imu=[path.resolve() for path in self.choices.imu_paths],
            frame_times=frame_times and Path(frame_times).resolve(),
        )
        paths = {"recording": self.recording.resolve(), "calib": [path.resolve() for path in self.calib]}
        return formats.json_file({"format_version": _FORMAT_VERSION, **paths, "choices": asdict(choices)})


def reopen(run_dir: Path, given: Origin) -> Source:
    """The run's recording. What is `given` wins over what the run noted."""
    noted = _read(run_dir / folder.ORIGIN) if (run_dir / folder.ORIGIN).exists() else Origin()
    recording = given.recording or noted.recording
    if recording is None:
        raise InputError(
            f"{run_dir} does not say where its recording is, and this export needs the full images. Give it with "
            "--recording, and with any --calib, --camera, --imu-topic, --imu or --frame-times that the run had."
        )
    if given.recording is None and not recording.exists():
        raise InputError(
            f"The recording of {run_dir} is no longer at {recording}. Give its new place with --recording."
        )

    def found(path: str | Path) -> Path:
        """A file that lay beside the recording may have moved with it."""
        path = Path(path)
        if path.exists() or not (noted.recording and path.is_relative_to(noted.recording.parent)):
            return path
        if path.is_relative_to(noted.recording):
            return recording / path.relative_to(noted.recording)
        return recording.parent / path.relative_to(noted.recording.parent)

    choices = replace(
        noted.choices,
        imu=[found(path) for path in noted.choices.imu_paths],
        frame_times=noted.choices.frame_times and found(noted.choices.frame_times),
    )
    choices = replace(choices, **{name: value for name, value in asdict(given.choices).items() if value})
    # The lens comes from the run. These files only choose a bag's topics and help to align a video's clock.
    calib = given.calib or [path for path in map(found, noted.calib) if path.exists()]
    return open_source(recording, choices, calib)


def _read(path: Path) -> Origin:
    stored = read_versioned_json(path, _FORMAT_VERSION)
    try:
        known = {
            choice.name: stored["choices"][choice.name]
            for choice in fields(Choices)
            if choice.name in stored["choices"]
        }
        choices = Choices(**known)
        return Origin(
            Path(stored["recording"]), replace(choices, imu=choices.imu_paths), tuple(map(Path, stored["calib"]))
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it, and give --recording.") from None
