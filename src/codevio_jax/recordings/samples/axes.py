"""The order and signs in which a sensor's three axes were stored."""

import re
from dataclasses import dataclass

import numpy as np

from codevio_jax.errors import InputError
from codevio_jax.recordings.notices import excerpt

_NAMES = "xyz"


@dataclass(frozen=True)
class Axes:
    """For each true axis, the stored column and its sign."""

    columns: tuple[int, ...] = (0, 1, 2)
    signs: tuple[int, ...] = (1, 1, 1)

    @classmethod
    def parse(cls, text: str | None, flag: str) -> "Axes":
        """From a text such as "-x,z,y". `flag` is the option to name in an error."""
        if text is None:
            return cls()
        entries = re.split(r"[,;\s]+", str(text).replace("\u2212", "-").strip().lower())
        way_out = f"For the true x, y and z, give the stored column and its sign, as in {flag}=-x,z,y."
        if len(entries) != 3 or not all(re.fullmatch("[+-]?[xyz]", entry) for entry in entries):
            raise InputError(f"{flag} {excerpt(text)} is not three of x, y and z with commas between. {way_out}")
        columns = tuple(_NAMES.index(entry[-1]) for entry in entries)
        if unused := [name for column, name in enumerate(_NAMES) if column not in columns]:
            raise InputError(f"{flag} {excerpt(text)} leaves out {' and '.join(unused)}. {way_out}")
        return cls(columns, tuple(-1 if entry.startswith("-") else 1 for entry in entries))

    def applied(self, stored: np.ndarray) -> np.ndarray:
        """Vectors (N, 3) along the true axes."""
        return stored[:, self.columns] * self.signs

    def then(self, later: "Axes") -> "Axes":
        """Both in one: `later` is for the vectors that these give."""
        signs = (sign * self.signs[column] for column, sign in zip(later.columns, later.signs, strict=True))
        return Axes(tuple(self.columns[column] for column in later.columns), tuple(signs))

    def __str__(self) -> str:
        return ",".join("-" * (sign < 0) + _NAMES[i] for i, sign in zip(self.columns, self.signs, strict=True))
