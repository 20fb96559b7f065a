"""Prints every requirement in pyproject.toml, those of the extras too, pinned to its floor."""

import re
import sys
import tomllib
from pathlib import Path

_REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(\[.*\])?>=(?P<floor>[\d.]+)(,[^;]*)?(?P<marker>;.*)?")
# `make lint` runs these at their floors, and what they ask for would hide the floors of others.
_LINTERS = ("import-linter", "mypy", "ruff")


def pins(project: dict) -> list[str]:
    """Without the requirements' own extras: CUDA's libraries are of no use on a machine without a GPU."""
    found = set()
    for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in requirements:
            parts = _REQUIREMENT.fullmatch(requirement)
            if parts is None:
                sys.exit(f"pyproject.toml: {requirement!r} has no floor. Write NAME>=VERSION.")
            if parts["name"] not in _LINTERS:
                found.add(f"{parts['name']}=={parts['floor']}{parts['marker'] or ''}")
    return sorted(found)


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    print("\n".join(pins(tomllib.loads(text)["project"])))
