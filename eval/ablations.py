"""Each part of the method switched off in turn, on rendered flights: `python eval/ablations.py`."""

from pathlib import Path

import numpy as np
import tyro

from codevio_jax.comparison.compare import Comparison, compare
from codevio_jax.comparison.plan import find_entries, settings_of
from codevio_jax.comparison.tables import markdown
from codevio_jax.sim import write_recording

VARIANTS = {
    "Default": "",
    "No depth": "depth.enabled = false",
    "No sparse geometric update": "filter.geometric_update = false",
    "No consistency update": "filter.consistency_update = false",
    "No sparse input": "depth.sparse_input = false",
    "No first estimates": "filter.first_estimates = false",
    "No scale corrections": "filter.scale_corrections = false",
    "No landmarks": "filter.landmarks = 0",
    "No online calibration": "filter.online_calibration = false",
}
COLUMNS = {
    "ate_m": ("ATE, mm", ".1f"),
    "ate_deg": ("ATE, degrees", ".2f"),
    "zero_code_rmse_m": ("Zero code, RMSE in m", ".3f"),
    "updated_code_rmse_m": ("Updated code", ".3f"),
    "depth_rmse_m": ("Final map", ".3f"),
}


def main(
    seeds: int = 3, seconds: float = 15.0, motion: Path | None = None, out: Path = Path("runs/ablations"), jobs: int = 2
) -> None:
    """Print the mean and standard deviation over the seeds. `motion` is a recording to follow instead of the tour."""
    flights = [out / f"seed{seed}" for seed in range(seeds)]
    for seed, flight in enumerate(flights):
        write_recording(flight, motion=motion, seconds=seconds, seed=seed, overwrite=True)
    files = [out / f"{name}.toml" for name in VARIANTS]
    for file, text in zip(files, VARIANTS.values(), strict=True):
        file.write_text(text)
    comparison = Comparison(find_entries(flights), settings_of(files, ["--keep-zero-code"]), max_keyframes=20)
    outcomes = compare(comparison, out, jobs)

    def cell(variant: str, measure: str) -> str:
        unit = 1e-3 if measure == "ate_m" else 1.0
        values = [outcome.values.get(measure, np.nan) / unit for outcome in outcomes if outcome.system == variant]
        _, digits = COLUMNS[measure]
        return "" if np.isnan(values).any() else f"{np.mean(values):{digits}} ± {np.std(values):{digits}}"

    rows = [[variant, *(cell(variant, measure) for measure in COLUMNS)] for variant in VARIANTS]
    print(markdown([["", *(title for title, _ in COLUMNS.values())], *rows]), end="")


if __name__ == "__main__":
    tyro.cli(main)
