"""Checks the shapes in annotations at run time. conftest.py switches it on for the tests of the pure parts.

jaxtyping wraps the functions and matches the axes. The usual type checkers do not look into a named tuple, which is
where the filter keeps its shapes, so `checked` walks the arguments.
"""

import contextlib
import dataclasses
import functools
import inspect
import types
import typing

import jax
import jaxtyping
import numpy as np

# Records of which one call has several, each of its own size.
_OWN_AXES = {
    "codevio_jax.depth.covariance.Sites",
    "codevio_jax.filter.report.WorldPoints",
    "codevio_jax.filter.report.AnchoredPoints",
    "codevio_jax.models.reprojection.Pose",
    "codevio_jax.filter.window.Viewpoint",
}


def checked(function):
    """The `typechecker` for `jaxtyping.jaxtyped`. An axis has one size throughout a call, in its records too."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def check_call(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            parameter = signature.parameters[name]
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                _check(value, type(value) if name == "self" else parameter.annotation, name)
        result = function(*arguments, **keywords)
        _check(result, signature.return_annotation, "the result")
        return result

    # JAX also builds a dataclass around placeholders and whole batches. It is checked where it is used.
    return function if function.__name__ == "__init__" else check_call


def _check(value, annotation, name):
    origin = typing.get_origin(annotation)
    options = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        if value is not None:
            _check_union(value, options, name)
    elif origin is tuple:
        kinds = options[:1] * len(value) if options[-1] is Ellipsis else options
        for index, (item, kind) in enumerate(zip(value, kinds, strict=True)):
            _check(item, kind, f"{name}[{index}]")
    elif inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray):
        _check_array(value, annotation, name)
    elif inspect.isclass(annotation):
        _check_record(value, annotation, name)


def _check_record(value, annotation, name):
    has_own_axes = f"{annotation.__module__}.{annotation.__name__}" in _OWN_AXES
    with jaxtyping.jaxtyped("context") if has_own_axes else contextlib.nullcontext():
        for field, kind in _fields(type(value) if hasattr(value, "_fields") else annotation).items():
            _check(getattr(value, field), kind, f"{name}.{field}")


def _check_union(value, options, name):
    """`Float[A | B, "n"]` is a union whose members all have that shape."""
    for option in options:
        if inspect.isclass(option) and (issubclass(option, jaxtyping.AbstractArray) or isinstance(value, option)):
            return _check(value, option, name)


def _check_array(value, annotation, name):
    """By shape and kind of number alone: NumPy arrays and plain numbers serve JAX as well as its own."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    stand_in = np.broadcast_to(np.zeros((), array.dtype), array.shape)
    if not isinstance(stand_in, annotation.dtype[np.ndarray, annotation.dim_str]):
        raise TypeError(f"{name} is {array.dtype}{list(array.shape)}, not {annotation.__name__}")


@functools.cache
def _fields(kind):
    is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    return inspect.get_annotations(kind) if is_record else {}
