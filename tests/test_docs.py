"""The docs' links lead somewhere, and their options and settings are the product's."""

import pkgutil
import re
import runpy
import tomllib
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest
from release.options import parse
from release.python_names import MODULES

import codevio_jax
from codevio_jax.cli import main
from codevio_jax.settings_file import from_dict

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("train/*.md")]
COMMANDS = (ROOT / "docs/commands.md").read_text("utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def options(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


def help_text(capsys, *command):
    with pytest.raises(SystemExit) as stop:
        main([*command, "--help"])
    assert stop.value.code == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_the_readme_lists_every_page():
    readme = prose(ROOT / "README.md")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []


def test_every_command_is_listed_and_has_help(capsys):
    assert main(["--help"]) == 0
    names = re.findall(r"^  (\w+)  ", capsys.readouterr().out, re.MULTILINE)
    assert set(names) == set(re.findall(r"^\| \[?`codevio (\w+)", COMMANDS, re.MULTILINE))
    for command in [[name] for name in names if name != "bench"] + [["bench", "run"]]:
        assert f"codevio {' '.join(command)}" in help_text(capsys, *command)


def test_the_options_of_run_are_those_listed(capsys):
    listed = COMMANDS.split("## `codevio run`")[1].split("\n## ")[0]
    assert options(listed) == options(help_text(capsys, "run")) - {"--help"}


def test_the_settings_example_is_valid_and_every_table_has_its_class():
    (example,) = re.findall(r"```toml\n(.*?)```", COMMANDS, re.DOTALL)
    config = from_dict(tomllib.loads(example), codevio_jax.Config, "commands.md")
    assert config.filter.landmarks == 25
    listed = re.findall(r"^\| `\[(\w+)\]` \|.*\[`([\w.]+)`\]", COMMANDS, re.MULTILINE)
    parts = {field.name: type(getattr(config, field.name)) for field in fields(config)}
    tables = {name: kind for name, kind in parts.items() if is_dataclass(kind)}
    assert {name: pkgutil.resolve_name(path) for name, path in listed} == tables


def test_the_version_is_the_projects(capsys):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert main(["--version"]) == 0 and capsys.readouterr().out == f"codevio {version}\n"


def test_the_tutorial_s_commands_are_accepted():
    lines = re.findall(r"^codevio (.*)", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.MULTILINE)
    assert len(lines) >= 5 and [line for line in lines if parse(line) is None] == []


def test_the_reference_is_that_of_the_docstrings():
    """If not, run `python docs/make_reference.py`."""
    maker = runpy.run_path(str(ROOT / "docs/make_reference.py"))
    assert maker["PAGE"].read_text("utf-8") == maker["page"]()
    assert set(maker["MODULES"]) == set(MODULES)
