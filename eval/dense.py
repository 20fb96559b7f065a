"""What each part of the dense half gives, over every keyframe: `python eval/dense.py RECORDING...`."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import tyro
from rigs import turned

from codevio_jax import Camera, Config, DepthMap, Odometry, open_recording
from codevio_jax.cli._runtime import use_compilation_cache
from codevio_jax.evaluation.metrics import depth_metrics, mean_metrics
from codevio_jax.evaluation.reference import TrueScene
from codevio_jax.recordings import ImuSample, Recording, read_ground_truth

DEFAULT = Config()
TURNED = "Images and calibration turned by 90°"
VARIANTS = {
    "Default": DEFAULT,
    "Both depth updates off": replace(
        DEFAULT, filter=replace(DEFAULT.filter, geometric_update=False, consistency_update=False)
    ),
    "No consistency update": replace(DEFAULT, filter=replace(DEFAULT.filter, consistency_update=False)),
    "No second completion": replace(DEFAULT, depth=replace(DEFAULT.depth, complete_again=False)),
    TURNED: DEFAULT,
}
INTERVALS = (1.0, 1.96)
COLUMNS = (
    "Recording, Start, Variant, Zero code, Updated code, Final, Its δ1, Its RMSE m, In 1 sigma, In 1.96 sigma, Age s"
)


def run(recording: Recording, start_s: float | None, config: Config, turns: int) -> tuple[list[DepthMap], float]:
    """The maps, and the median age of `latest_depth` when each image has been pushed."""
    odometry = Odometry(turned(recording.calibration) if turns else recording.calibration, config)
    estimates, ages_ns = [], []
    for sample in recording.samples(start_s, colour=True):
        if isinstance(sample, ImuSample):
            odometry.add_imu(*sample)
        elif (image := sample.load()) is not None:
            estimates += odometry.add_image(sample.time_ns, np.rot90(image, turns).copy())
            if config is DEFAULT and (latest := odometry.latest_depth()):
                ages_ns.append(sample.time_ns - latest.time_ns)
    depth_maps = [depth_map for estimate in estimates + odometry.finish() for depth_map in estimate.depth_maps]
    return depth_maps, np.median(ages_ns) / 1e9 if ages_ns else np.nan


def depth_cells(path: Path, depth_maps: list[DepthMap], camera: Camera, turns: int) -> list[str]:
    """Mean relative errors, and the final map's other measures. Each is taken per keyframe, then averaged."""
    reference = TrueScene(path, read_ground_truth(path), camera).reference
    if reference is None:
        return [""] * 7
    metrics, shares = [], []
    for item in depth_maps:
        if reference.covers(np.array([item.time_ns]))[0] and (true := reference.depth(item.time_ns)).any():
            *depths, sigma = np.rot90(
                [item.depth_zero_code, item.depth_updated_code, item.depth, item.sigma], -turns, (1, 2)
            )
            metrics.append([depth_metrics(depth, true) for depth in depths])
            shares.append([np.mean((np.abs(depths[-1] - true) < sigmas * sigma)[true > 0]) for sigmas in INTERVALS])
    *before, final = (mean_metrics(list(column)) for column in zip(*metrics, strict=True))
    figures = [*(earlier.mape for earlier in before), final.mape, final.delta1, final.rmse]
    return [*(f"{figure:.4f}" for figure in figures), *(f"{share:.1%}" for share in np.mean(shares, axis=0))]


def main(recordings: list[Path], /, starts: tuple[float, ...] = (), only: tuple[str, ...] = ()) -> None:
    """Whole, and from each of `starts`: the default, and all variants or those named by a word in `only`."""
    use_compilation_cache()
    print("|", COLUMNS.replace(",", " |"), "|\n" + "|---" * len(COLUMNS.split(",")) + "|")
    for path, start_s in product(recordings, (None, *starts)):
        recording = open_recording(path)
        camera = None
        for name, config in VARIANTS.items():
            if camera is None or not only or any(word in name for word in only):
                turns = int(name == TURNED)
                depth_maps, age_s = run(recording, start_s, config, turns)
                camera = camera or depth_maps[0].camera
                cells = [recording.name, f"{start_s or 0:g} s", name, *depth_cells(path, depth_maps, camera, turns)]
                print("|", " | ".join(cells), f"| {age_s:.2f} |", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
