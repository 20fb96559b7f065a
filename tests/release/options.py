"""Describes the commands' options and the settings' keys of whichever version is imported, and tries them on it."""

import dataclasses
import functools
import typing
from pathlib import Path
from unittest import mock

import tyro

from codevio_jax import Config, InputError
from codevio_jax.cli import main
from codevio_jax.settings_file import from_dict
from codevio_jax.training.recipe import Recipe

SHORTEST_COMMANDS = (
    "demo",
    "run RECORDING --out DIR",
    "check RECORDING",
    "calibrate RECORDING --out FILE",
    "eval RUN --truth RECORDING",
    "export RUN",
    "simulate --out DIR",
    "train RECIPE --data DATA --out DIR",
    "bench jacobian",
    "bench network",
    "bench run",
    "bench run RECORDING",
)
SETTINGS = {"config": Config, "recipe": Recipe}
_EXAMPLES = {int: "3", float: "1.5", str: "text", Path: "a/path"}


class _Parsed(Exception):
    """Stops a command before it does anything."""


def parse(line):
    """The dataclass of options that this command line gives, or None if it is refused."""
    real_cli = tyro.cli

    def parse_and_stop(*arguments, **keywords):
        raise _Parsed(real_cli(*arguments, **keywords))

    with mock.patch.object(tyro, "cli", parse_and_stop):
        try:
            main(line.split())
        except _Parsed as parsed:
            return parsed.args[0]
        except SystemExit:
            pass
    return None


def describe_commands():
    """Command lines that use each option and each choice, with the values that they come to."""
    described = {}
    for command in SHORTEST_COMMANDS:
        shortest = parse(command)
        described[command] = _values(shortest)
        for name, annotation in typing.get_type_hints(type(shortest)).items():
            for option in _option_examples("--" + name.replace("_", "-"), annotation):
                if options := parse(f"{command} {option}"):  # a positional argument has no flag
                    described[f"{command} {option}"] = {name: _values(options)[name]}
    return described


def command_breaks(released):
    """A line for each released command line that is now refused, or comes to other values."""
    lines = []
    for line, values in released.items():
        options = parse(line)
        if options is None:
            lines.append(f"`codevio {line}` is refused")
        elif changed := values.items() - _values(options).items():
            lines.append(f"`codevio {line}` no longer gives {dict(changed)}")
    return lines


def describe_settings():
    """For each dotted key, its default or else all its choices."""
    return {
        f"{name}.{key}": choices or [value] for name, kind in SETTINGS.items() for key, value, choices in leaves(kind())
    }


def setting_breaks(released):
    """A line for each released key and value that a file can no longer set."""
    lines = []
    for dotted, values in released.items():
        name, *keys = dotted.split(".")
        for value in values:
            table = functools.reduce(lambda inner, key: {key: inner}, reversed(keys), value)
            try:
                from_dict(table, SETTINGS[name], name)
            except InputError as error:
                lines.append(str(error))
    return lines


def leaves(settings, prefix=""):
    """The dotted key, the value and any choices of each setting."""
    for name, annotation in typing.get_type_hints(type(settings)).items():
        value = getattr(settings, name)
        if dataclasses.is_dataclass(value):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            is_choice = typing.get_origin(annotation) is typing.Literal
            yield prefix + name, value, list(typing.get_args(annotation)) if is_choice else []


def _option_examples(flag, annotation):
    origin = typing.get_origin(annotation)
    parts = typing.get_args(annotation)
    if annotation is bool:
        return [flag]
    if origin is typing.Literal:
        return [f"{flag} {choice}" for choice in parts]
    if origin is tuple:
        return [f"{option} {option}" for option in _option_examples(flag, parts[0])]
    if origin:
        return [option for part in parts if part is not type(None) for option in _option_examples(flag, part)]
    return [f"{flag} {_EXAMPLES[annotation]}"]


def _values(options):
    """As text, so that a path may become a string, and a list of one its only item."""

    def text(value):
        return " ".join(map(str, value)) if isinstance(value, tuple | list) else str(value)

    return {field.name: text(getattr(options, field.name)) for field in dataclasses.fields(options)}
