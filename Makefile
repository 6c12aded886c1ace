PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Installing skips bytecode, and Python caches it for the few modules in use, which is far quicker.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint experiments

demo: $(VENV)/installed
	$(BIN)/jaxstop demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadgroup

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

experiments: $(VENV)/installed-experiments
	$(BIN)/python -m experiments

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxstop needs Python 3.11 or later, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	$(BIN)/python -c 'import jaxstop.cli.app, matplotlib.figure'
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
