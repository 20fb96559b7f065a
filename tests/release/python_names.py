"""Describes the public Python names of whichever version is imported, and says what a later description breaks."""

import dataclasses
import enum
import inspect
import pkgutil
import re
import typing
from importlib import import_module

MODULES = ("", ".estimator", ".filter", ".depth", ".recordings", ".sim", ".evaluation", ".trials")
SETTINGS = (
    "codevio_jax.Config",
    "codevio_jax.filter.FilterConfig",
    "codevio_jax.frontend.FrontendConfig",
    "codevio_jax.initialize.StartConfig",
    "codevio_jax.odometry.DepthConfig",
)
LONGEST_UNPACKED = 4  # programs unpack a named tuple this short, so it cannot gain a field
PLAIN = (type(None), bool, int, float, str)


def describe_package():
    """A description for each dotted name. `f()` stands for what `f` returns."""
    modules = [import_module(f"codevio_jax{suffix}") for suffix in MODULES]
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__} | set(SETTINGS)
    things = {name: pkgutil.resolve_name(name) for name in sorted(names)}
    described = {}
    for name, thing in things.items():
        described |= describe(name, thing, public=list(things.values()))
    for name in SETTINGS:
        del described[name]["defaults"]  # a release may tune them
    return described


def describe(name, thing, public=()):
    """`thing` and its members. A class that it returns is described too, unless it is among those `public`."""
    if inspect.isclass(thing):
        return _class(name, thing, public, constructed=True)
    if typing.get_origin(thing) is typing.Literal:
        return {name: {"choices": list(typing.get_args(thing))}}
    if isinstance(thing, dict):
        return {name: {"choices": list(thing)}}
    if inspect.ismodule(thing):
        return {name: {}}
    if callable(thing):
        return {name: _signature(thing)} | _returned(f"{name}()", thing, public)
    return {name: {"value": repr(thing)}}


def breaks(released, present):
    """A line for each way in which a program written against `released` could fail with `present`."""
    lines = []
    for name, old in released.items():
        if name not in present:
            lines.append(f"{name} is gone")
            continue
        for aspect, before in old.items():
            now = present[name].get(aspect)
            if now is None or not _STILL_HOLDS[aspect](before, now):
                lines.append(f"{name}: {aspect} changed from {before} to {now}")
    return lines


def _all_kept(before, now):
    return set(before) <= set(now)


def _same(before, now):
    return before == now


_STILL_HOLDS = {
    "positional": lambda before, now: now[: len(before)] == before,
    "keywords": _all_kept,
    "required": lambda before, now: set(now) <= set(before),
    "defaults": lambda before, now: before.items() <= now.items(),
    "attributes": _all_kept,
    "bases": _all_kept,
    "choices": _all_kept,
    "unpacks": _same,
    "value": _same,
}


def _signature(function):
    parameters = [one for one in inspect.signature(function).parameters.values() if not one.name.startswith("_")]
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return {
        "positional": [one.name for one in named if one.kind != one.KEYWORD_ONLY],
        "keywords": [one.name for one in named if one.kind != one.POSITIONAL_ONLY],
        "required": [one.name for one in named if one.default is one.empty],
        "defaults": {one.name: repr(one.default) for one in named if isinstance(one.default, PLAIN)},
    }


def _class(name, kind, public, constructed):
    own = [base for base in kind.__mro__ if _is_ours(base) or base.__module__ == kind.__module__]
    members = {key: inspect.getattr_static(kind, key) for base in own for key in vars(base) if key[0] != "_"}
    methods = [key for key, member in members.items() if inspect.isroutine(member) and callable(getattr(kind, key))]
    entry = {"attributes": sorted({*members, *_instance_attributes(kind, own)} - set(methods))}
    if issubclass(kind, enum.Enum):
        entry["choices"] = [f"{member.name}={member.value!r}" for member in kind]
    elif issubclass(kind, BaseException):
        entry["bases"] = [base.__name__ for base in kind.__mro__[1:]]
    elif constructed:
        entry |= _signature(kind)
    if issubclass(kind, tuple) and len(kind._fields) <= LONGEST_UNPACKED:
        entry["unpacks"] = list(kind._fields)
    described = {name: entry}
    for key in methods:
        described[f"{name}.{key}"] = _signature(getattr(kind, key))
        if constructed:
            described |= _returned(f"{name}.{key}()", getattr(kind, key), public)
    return described


def _instance_attributes(kind, own):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
    sources = (inspect.getsource(base.__init__) for base in own if inspect.isfunction(base.__init__))
    return re.findall(r"\bself\.([a-z]\w*)\b(?!\()", "\n".join(sources))


def _returned(name, function, public):
    """The package's own classes in the annotation of the result, such as the `Event` of `list[Event]`."""
    pending = [inspect.signature(function).return_annotation]
    while pending:
        annotation = pending.pop()
        pending += typing.get_args(annotation)
        if inspect.isclass(annotation) and _is_ours(annotation) and not any(annotation is one for one in public):
            return _class(name, annotation, public, constructed=False)
    return {}


def _is_ours(kind):
    return kind.__module__.startswith("codevio_jax")
