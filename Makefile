PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Passed to pip beside the project, such as jax==0.9.2.
PINS ?=
# `make docs NOTEBOOKS=off` builds the site in seconds, without the notebooks' outputs.
NOTEBOOKS ?= force
INSTALL ?= $(BIN)/python -m pip install --quiet --no-compile
# With a process on each core, BLAS's own threads would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest

# Installing skips bytecode, and Python caches it for the few modules in use, which is far quicker.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-numerics browser docs lint experiments

demo: $(VENV)/installed
	$(BIN)/jaxstop demo

test: $(VENV)/installed-test
	$(PYTEST) -n 2 --dist worksteal -m 'not slow'

test-slow: $(VENV)/installed-test
	$(PYTEST) -n 2 --dist worksteal -m slow

test-all: $(VENV)/installed-test
	$(PYTEST) -n 2 --dist worksteal

# What can differ between versions of JAX: the back end, the step and its gradients.
test-numerics: $(VENV)/installed-test
	$(BIN)/python -c 'import jax; print("JAX", jax.__version__)'
	$(PYTEST) -m numerics

# `make test` skips this where there is no Chromium.
browser: $(VENV)/installed-test
	REQUIRE_BROWSER=1 $(BIN)/python -m pytest tests/app/report/test_browser.py

# Runs every notebook. Any warning, such as a dead link, is an error.
docs: $(VENV)/installed-docs
	rm -rf build/site docs/api
	$(BIN)/python -m sphinx --fail-on-warning --quiet -D nb_execution_mode=$(NOTEBOOKS) docs build/site
	@echo "Open build/site/index.html"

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
	$(INSTALL) --editable . $(PINS)
	$(BIN)/python -c 'import jaxstop.app.cli.app, matplotlib.figure'
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]' $(PINS)
	@touch $@
