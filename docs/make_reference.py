"""Writes reference.md from the public names' signatures and docstrings: `python docs/make_reference.py`."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("reference.md")
MODULES = ("", ".estimator", ".recordings", ".depth", ".filter", ".sim", ".trials", ".evaluation")
SETTINGS = ("Config", "FilterConfig")
HEAD = """# Python reference

Every [public](contributing.md#what-is-public) name, with its docstring. `python docs/make_reference.py` writes this
page. The README and [the estimator's guide](estimator.md) have examples."""


def page() -> str:
    blocks = [HEAD]
    for module in (import_module(f"codevio_jax{suffix}") for suffix in MODULES):
        blocks += [f"## `{module.__name__}`", inspect.getdoc(module) or ""]
        for name in module.__all__:
            blocks += entry(name, getattr(module, name))
    return "\n\n".join(filter(None, blocks)) + "\n"


def entry(name: str, thing: Any) -> list[str]:
    if inspect.ismodule(thing):
        return []
    heading = f"### `{name}`"
    if isinstance(thing, dict):
        return [heading, "A dictionary with the keys " + ", ".join(f"`{key}`" for key in thing) + "."]
    if not inspect.isclass(thing) and not inspect.isfunction(inspect.unwrap(thing)):
        return [heading, f"`{thing!r}`".replace("typing.", "")]
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(thing))).body
    if isinstance(node, ast.FunctionDef):
        return [heading, f"`{signature(node, name)}`", ast.get_docstring(node) or ""]
    if name in SETTINGS:
        return [heading, ast.get_docstring(node) or "", "Its fields are the [settings](commands.md#settings)."]
    return [heading, ast.get_docstring(node) or "", "\n".join(members(node))]


def members(node: ast.ClassDef) -> Iterator[str]:
    for member, following in zip(node.body, [*node.body[1:], None], strict=True):
        match member:
            case ast.FunctionDef(name="__init__"):
                yield item(signature(member, node.name), ast.get_docstring(member))
            case ast.FunctionDef(name=name) if not name.startswith("_"):
                yield item(signature(member, name), ast.get_docstring(member))
            case ast.AnnAssign(target=ast.Name(id=name)) if not name.startswith("_"):
                yield item(f"{name}: {ast.unparse(member.annotation)}", string_of(following))
            case ast.Assign(targets=[ast.Name(id=name)]) if not name.startswith("_"):
                yield item(name, string_of(following))


def string_of(statement: ast.stmt | None) -> str | None:
    """A field's docstring is the string after it."""
    match statement:
        case ast.Expr(value=ast.Constant(value=str(text))):
            return text
    return None


def item(code: str, docstring: str | None) -> str:
    return f"- `{code}` {' '.join((docstring or '').split())}".rstrip()


def signature(function: ast.FunctionDef, name: str) -> str:
    returns = ast.unparse(function.returns) if function.returns else "None"
    if any("property" in ast.unparse(decorator) for decorator in function.decorator_list):
        return f"{name}: {returns}"
    arguments = function.args
    arguments.args = [argument for argument in arguments.args if argument.arg not in ("self", "cls")]
    keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    public = [(argument, default) for argument, default in keywords if not argument.arg.startswith("_")]
    arguments.kwonlyargs = [argument for argument, _ in public]
    arguments.kw_defaults = [default for _, default in public]
    return f"{name}({ast.unparse(arguments)})" + ("" if returns == "None" else f" -> {returns}")


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
