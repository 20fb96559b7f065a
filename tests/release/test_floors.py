"""`make floors` shows that the floors work. Here: that there are floors, and that the pins respect them."""

import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]


def test_every_requirement_has_one_floor_and_a_pin_that_is_not_below_it():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = re.findall(r"^([\w.-]+)==(\S+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    pins = {canonicalize_name(name): version for name, version in pinned}
    floors = {}
    for texts in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in map(Requirement, texts):
            name = canonicalize_name(requirement.name)
            floor = [bound.version for bound in requirement.specifier if bound.operator == ">="]
            assert floor and floors.setdefault(name, floor) == floor, requirement
            assert pins[name] in requirement.specifier, requirement
