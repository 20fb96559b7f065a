# Each target installs what it needs into .venv, at the versions in constraints.txt.

# The first of these that is Python 3.11 or newer. To choose: make demo PYTHON=/path/to/python
PYTHON ?= $(shell for python in python3.11 python3 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$python && break; done)
# Reordered, the files with few but long tests would come last, and leave the other cores idle.
PYTEST_FLAGS ?= --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: demo test lint format floors dev
.NOTPARALLEL:

demo: $(VENV)/.has-package
	$(BIN)/codevio demo

test: dev
	$(BIN)/python -m pytest $(PYTEST_FLAGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# In an environment of its own, at the oldest versions that pyproject.toml allows.
floors:
	PYTHON="$(PYTHON)" bash .ci/check-floors

dev: $(VENV)/.has-dev-tools

$(VENV)/.has-package: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV). The first time, this takes a minute or two."
	$(INSTALL) .
	@touch $@

$(VENV)/.has-dev-tools: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV), with the test tools. The first time, this takes a few minutes."
	$(INSTALL) ".[dev]"
	@touch $@ $(VENV)/.has-package

# pip comes last into a new environment, so one that was left half made is made again.
$(BIN)/pip:
	$(if $(PYTHON),,$(error Found no Python 3.11 or newer. Install one, or name it: make PYTHON=/path/to/python))
	"$(PYTHON)" -m venv $(VENV)
