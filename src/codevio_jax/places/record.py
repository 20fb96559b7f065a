"""What a finished run knows of its map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from codevio_jax.places.map_file import map_file
from codevio_jax.places.place import StoredPlace
from codevio_jax.places.trail import Trail


@dataclass(frozen=True, eq=False)
class MapRecord:
    places: list[StoredPlace] | None
    """None if the run only followed an earlier map."""
    trail: Trail
    origin_ns: int
    """The image stamp of the trail's time 0."""
    breaks_s: list[float]
    earlier_map: str

    @property
    def is_in_map(self) -> bool:
        """False if an earlier map was never recognised."""
        return not self.earlier_map or bool(self.trail.anchored_parts())

    def map_from_odom(self, image_stamps_ns: list[int]) -> np.ndarray:
        """(N, 4, 4) as known at the end. NaN in a part of the run that never found the earlier map."""
        times_s = (np.array(image_stamps_ns, np.int64) - self.origin_ns) / 1e9
        parts = np.searchsorted(self.breaks_s, times_s, "right")
        corrections = self.trail.map_from_odom(times_s, parts)
        if self.earlier_map:
            corrections[~np.isin(parts, list(self.trail.anchored_parts()))] = np.nan
        return corrections

    def file(self) -> bytes | None:
        return None if self.places is None else map_file(self.places)

    def fields(self) -> dict[str, Any]:
        """For `summary.json`."""
        return {
            "loops": self.trail.loop_count,
            "places": len(self.places or ()),
            **({"earlier_map": self.earlier_map, "recognized": self.is_in_map} if self.earlier_map else {}),
        }
