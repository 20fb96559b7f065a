"""Settings from TOML into nested frozen dataclasses, checked against their annotations."""

import dataclasses
import difflib
import enum
import math
import tomllib
import types
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from codevio_jax.errors import InputError
from codevio_jax.text_files import read_text

__all__ = ["FORMAT_VERSION", "from_dict", "read_toml"]

FORMAT_VERSION = 1
_MAX_CHARACTERS = 1_000_000
_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes", Path: "a path"}

Settings = TypeVar("Settings")


def read_toml(path: str | Path, kind: type[Settings]) -> Settings:
    """The dataclass `kind` with the file's values in place of its defaults."""
    text = read_text(Path(path), _MAX_CHARACTERS)
    try:
        mapping = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply to be a settings file.") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}. Write `key = value` lines under [sections].") from None
    return from_dict(mapping, kind, str(path))


def from_dict(mapping: Mapping[str, Any], kind: type[Settings], source_name: str) -> Settings:
    """As `read_toml`, from a mapping. `source_name` starts every message."""
    try:
        return _build(_without_version(mapping, kind), kind, "", kind, None)
    except ValueError as error:  # includes what a dataclass's own __post_init__ refuses
        raise InputError(f"{source_name}: {error}") from None


def _without_version(mapping: Any, kind: type) -> Any:
    if not isinstance(mapping, Mapping):
        return mapping
    version = mapping.get("format_version", FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"format_version must be {FORMAT_VERSION}, not {version!r}.")
    if version > FORMAT_VERSION:
        raise InputError(f"format_version {version} is newer than this codevio reads ({FORMAT_VERSION}). Upgrade it.")
    return {key: value for key, value in mapping.items() if key != "format_version" or key in _fields(kind)}


def _build(mapping: Any, kind: Any, section: str, root: type, default: Any) -> Any:
    """A section changes only the keys that it names: the rest stay as its parent's default has them."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"{section.rstrip('.') or 'The settings'} must be a section of keys, not {mapping!r}.")
    fields = _fields(kind)
    annotations = typing.get_type_hints(kind)
    values = {}
    for key, value in mapping.items():
        if key not in fields:
            raise InputError(_unknown_key(section, str(key), kind, root))
        inherited = getattr(default, key) if default is not None else _default_of(fields[key])
        values[key] = _convert(value, annotations[key], section + key, root, inherited)
    if default is not None:
        return dataclasses.replace(default, **values)
    if missing := [section + name for name, field in fields.items() if name not in values and _is_required(field)]:
        raise InputError(f"no value for {', '.join(missing)}. Add it.")
    return kind(**values)


def _convert(value: Any, annotation: Any, key: str, root: type, default: Any = None) -> Any:
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if annotation is Any:
        return value
    if origin in (typing.Union, types.UnionType):
        return _convert_union(value, arguments, key, root, default)
    if dataclasses.is_dataclass(annotation):
        return _build(value, annotation, key + ".", root, default)
    if origin in (tuple, list):
        return origin(_convert_items(value, origin, arguments, key, root))
    if origin is dict and isinstance(value, Mapping):
        return {name: _convert(item, arguments[1], f"{key}.{name}", root) for name, item in value.items()}
    if origin is Literal:
        return _choose(value, [(choice, choice) for choice in arguments], key)
    if isinstance(annotation, enum.EnumMeta):
        return _choose(value, [(member.value, member) for member in annotation], key)  # type: ignore[var-annotated]
    return _convert_scalar(value, annotation, key)


def _convert_scalar(value: Any, annotation: Any, key: str) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if annotation is float and is_number and (abs(value) < 1e308 or abs(value) == math.inf):
        return float(value)
    if annotation is int and is_number and value % 1 == 0:
        return int(value)
    if annotation is Path and isinstance(value, str | Path):
        return Path(value)
    if annotation in (bool, str) and isinstance(value, annotation):
        return value
    raise InputError(f"{key} must be {_NAMES.get(annotation, annotation)}, not {value!r}.")


def _convert_union(value: Any, options: tuple[Any, ...], key: str, root: type, default: Any) -> Any:
    if value is None and type(None) in options:
        return None
    *others, last = (option for option in options if option is not type(None))
    for option in others:
        try:
            return _convert(value, option, key, root)
        except InputError:
            continue
    return _convert(value, last, key, root, None if others else default)


def _convert_items(value: Any, origin: type, arguments: tuple[Any, ...], key: str, root: type) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{key} must be a list in brackets, not {value!r}.")
    kinds = arguments[:1] * len(value) if origin is list or arguments[-1] is Ellipsis else arguments
    if len(kinds) != len(value):
        raise InputError(f"{key} must have {len(kinds)} values, not {len(value)}.")
    return [_convert(item, kind, f"{key}[{i}]", root) for i, (item, kind) in enumerate(zip(value, kinds, strict=True))]


def _choose(value: Any, choices: list[tuple[Any, Any]], key: str) -> Any:
    for written, meant in choices:
        if isinstance(value, type(written)) and value == written:
            return meant
    raise InputError(f"{key} must be one of {', '.join(repr(written) for written, _ in choices)}, not {value!r}.")


def _unknown_key(section: str, key: str, kind: type, root: type) -> str:
    """Looks in every section, because a right name in the wrong place is as common as a misspelt one."""

    def likeness(known: str) -> float:
        parent, _, name = known.rpartition(".")
        same_section = parent == section.rstrip(".")
        return difflib.SequenceMatcher(None, key.lower(), name).ratio() + 0.1 * same_section

    nearest = max(_all_keys(root, ""), key=likeness, default="")
    choices = "" if likeness(nearest) > 0.7 else f" The keys here are {', '.join(_fields(kind))}."
    return f"unknown key {section + key!r}. Did you mean {nearest!r}?{choices}"


def _all_keys(kind: Any, section: str) -> Iterator[str]:
    annotations = typing.get_type_hints(kind)
    for name in _fields(kind):
        yield section + name
        for option in (annotations[name], *typing.get_args(annotations[name])):
            if dataclasses.is_dataclass(option):
                yield from _all_keys(option, f"{section}{name}.")


def _fields(kind: Any) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def _is_required(field: dataclasses.Field) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def _default_of(field: dataclasses.Field) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return None if field.default is dataclasses.MISSING else field.default
