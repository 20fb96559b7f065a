"""YAML, OpenCV's dialect of it and JSON, as a tree that knows each value's line.

The text is only parsed: no tag is ever constructed and no alias expanded, so nothing in a file can run or blow up.
"""

import json
import logging
import math
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import yaml

from codevio_jax.errors import InputError
from codevio_jax.recordings import limits
from codevio_jax.recordings.notices import excerpt
from codevio_jax.recordings.tables.numbers import parse_number
from codevio_jax.text_files import AnyPath, followed, parent_of, read_text

_LOGGER = logging.getLogger(__name__)
_NOT_CONTENT = re.compile(r"^ *(%YAML.*|--- *|\.\.\. *|```.*|//.*)$", re.MULTILINE)
_KEY_WITHOUT_SPACE = re.compile(r"^([ \t]*[A-Za-z_][\w.]*):(?=\S)", re.MULTILINE)
_COMMENT_WITHOUT_SPACE = re.compile(r"(?<=[\d\]])#")
_PLAIN = str.maketrans("\\\u201c\u201d\u2018\u2019\x85\u2028\u2029", "/\"\"''   ")
_MAX_NUMBERS = 64
_TAB_WIDTHS = (4, 2, 3, 8)


class MissingFileError(InputError):
    """A calibration refers to a file that is not there."""


@dataclass(frozen=True)
class Value:
    """One place in a file."""

    path: AnyPath
    key: str
    line: int
    node: yaml.Node
    origin: str = ""
    """In a file without lines, the part that it came from."""

    @property
    def place(self) -> str:
        if self.origin:
            return f"{self.path}, {self.origin}"
        return f"{self.path}, line {self.line}" if self.key else str(self.path)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {self.key} {cause}" if self.key else f"{self.place}: {cause}")

    def warn(self, cause: str) -> None:
        _LOGGER.warning("%s", self.error(cause))

    def names(self) -> list[str]:
        return [name.value for name, _ in self._pairs()]

    def find(self, *names: str) -> "Value | None":
        """The value under the first of these keys that has one."""
        for name in names:
            found = [
                replace(self, key=name, line=_line_of(key), node=node)
                for key, node in self._pairs()
                if key.value == name and node.value not in ("", "~", "null")
            ]
            if len(found) > 1 and not (isinstance(found[0].node.value, str) and len({v.text() for v in found}) == 1):
                raise found[1].error(f"is also given on line {found[0].line}. Remove one of them.")
            if found:
                return found[0]
        return None

    def get(self, *names: str) -> "Value":
        if (value := self.find(*names)) is None:
            raise self.error(f"has no {names[0]}. Add it.")
        return value

    def is_list(self) -> bool:
        return isinstance(self.node, yaml.SequenceNode)

    def items(self) -> list["Value"]:
        if not self.is_list():
            raise self.error("must be a list in brackets.")
        return [replace(self, line=_line_of(node), node=node) for node in self.node.value]

    def text(self) -> str:
        if not isinstance(self.node, yaml.ScalarNode):
            raise self.error("must be one value, not a list or a section.")
        return self.node.value.strip()

    def number(self) -> float:
        if not abs(number := parse_number(self.text().removesuffix("f"))) < 1e30:
            raise self.error(f"must be a number, not {excerpt(self.text())}.")
        return number

    def numbers(self, *counts: int) -> np.ndarray:
        """A list, a list of rows or an OpenCV matrix, flat; its length must be one of `counts`."""
        rows = (self.find("data") or self)._listed()
        if len(rows) > _MAX_NUMBERS or any(len(row.node.value) > _MAX_NUMBERS for row in rows):
            raise self.error(f"must have {counts[0]} numbers, and has far more.")
        numbers = [cell.number() for row in rows for cell in row._listed()]
        if len(numbers) not in counts:
            raise self.error(
                f"must have {counts[0]} numbers, not {len(numbers)}. Use decimal points, and commas between."
            )
        return np.array(numbers)

    def size(self) -> int:
        """A number of pixels."""
        number = self.number()
        if number != math.floor(number) or not 0 < number <= limits.MAX_IMAGE_SIDE:
            raise self.error(f"must be whole pixels, from 1 to the limit of {limits.MAX_IMAGE_SIDE}, not {number:g}.")
        return int(number)

    def file(self) -> AnyPath:
        """The file that this value names, from the folder of the file that holds it."""
        path = followed(parent_of(self.path), self.text())
        if not path.is_file():
            cause = f"names {self.text()[:200]!r}, but there is no {excerpt(path, 400)}"
            raise MissingFileError(str(self.error(f"{cause}. Put the file there, or correct the path.")))
        return path

    def _listed(self) -> list["Value"]:
        return self.items() if self.is_list() else [self]

    def _pairs(self) -> list[tuple[yaml.Node, yaml.Node]]:
        pairs = self.node.value if isinstance(self.node, yaml.MappingNode) else []
        return [(key, node) for key, node in pairs if isinstance(key, yaml.ScalarNode)]


def read_document(path: AnyPath) -> Value:
    text = read_text(path, limits.MAX_CALIBRATION_CHARACTERS)
    if text.startswith("Calibration results"):
        raise InputError(f"{path}: is Kalibr's report. Give the camchain-imucam.yaml that was written beside it.")
    text = _as_plain_yaml(text)
    first_error = None
    for tab_width in _TAB_WIDTHS if "\t" in text else _TAB_WIDTHS[:1]:
        try:
            node = _BoundedLoader(text.expandtabs(tab_width), path).get_single_node()
        except yaml.YAMLError as error:
            first_error = first_error or error
            continue
        if node is None:
            raise InputError(f"{path}: is empty. Give a calibration in YAML or JSON.")
        return Value(path=path, key="", line=1, node=node)
    if isinstance(first_error, yaml.MarkedYAMLError) and (mark := first_error.problem_mark):
        cause = f"not valid YAML or JSON: {first_error.problem}"
        raise InputError(f"{path}, line {mark.line + 1}: {cause}. Check brackets and indents, there and just above.")
    raise InputError(f"{path}: is not a text file. Give a calibration in YAML or JSON.")


def document_of(fields: dict[str, Any], path: AnyPath, origin: str) -> Value:
    """Plain values from a part of a binary file, to be read like a text."""
    return Value(
        path=path, key="", line=0, node=yaml.representer.SafeRepresenter().represent_data(fields), origin=origin
    )


def _line_of(node: yaml.Node) -> int:
    return node.start_mark.line + 1 if node.start_mark else 0


def _as_plain_yaml(text: str) -> str:
    """Undoes what OpenCV allows or pasting brings, and YAML does not take. Lines keep their numbers."""
    with suppress(ValueError, RecursionError):
        json.loads(text)
        return text  # Its strings may hold escapes and quotes of any kind.
    text = _NOT_CONTENT.sub("", unicodedata.normalize("NFKC", text).translate(_PLAIN))
    return _COMMENT_WITHOUT_SPACE.sub(" #", _KEY_WITHOUT_SPACE.sub(r"\1: ", text))


class _BoundedLoader(yaml.BaseLoader):
    def __init__(self, text: str, path: AnyPath) -> None:
        super().__init__(text)
        self._path = path
        self._depth = 0
        self._values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._depth += 1
        self._values += 1
        if self._depth > limits.MAX_CALIBRATION_NESTING or self._values > limits.MAX_CALIBRATION_VALUES:
            limit = f"{limits.MAX_CALIBRATION_NESTING} levels of nesting and {limits.MAX_CALIBRATION_VALUES:,} values"
            raise InputError(f"{self._path}, line {self.line + 1}: over the limit of {limit}. Is it the right file?")
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node
