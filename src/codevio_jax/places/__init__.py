"""Places that are seen again: one incremental mechanism for `--loops`, `--map` and `--refine`. It starts at `atlas`."""

MAP_FILE = "places.npz"
