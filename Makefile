PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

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

# Python compiles the modules that it uses, which is far quicker than pip compiling them all.
$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@ $(VENV)/installed
