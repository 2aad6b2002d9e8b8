PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One more than the cores, since a test of the link often waits.
WORKERS ?= $(shell expr $$(nproc) + 1)

# Python compiles a module at its first import. That is much quicker than pip's compiling every one.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: compile-medium demo quick test test-frameworks lint wheel-check

demo: $(VENV)/.installed
	$(BIN)/wpaircomp run examples/crowd.toml --report

quick: compile-medium
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m 'not slow and not frameworks' tests

test: compile-medium
	$(BIN)/pytest -n $(WORKERS) --maxprocesses 4 --dist worksteal -m 'not frameworks'

# The rest of the tests. They need torch and flwr, which take gigabytes.
test-frameworks: compile-medium $(VENV)/.installed-torch $(VENV)/.installed-flower
	$(BIN)/pytest -m frameworks

# numba keeps the compiled loops of the medium, so that no test waits for them.
compile-medium: $(VENV)/.installed-dev
	$(BIN)/python -c 'import radio.sim.medium'

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check:
	bash .ci/check-install $(PYTHON)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV), which takes a minute or two"
	$(INSTALL) -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -c constraints.txt -e '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-torch: constraints.txt $(VENV)/.installed-dev
	$(INSTALL) -c constraints.txt torch
	touch $@

# flwr needs older versions of some packages, so it gets a folder of its own.
$(VENV)/.installed-flower: constraints.txt | $(BIN)/python
	$(INSTALL) --no-warn-conflicts --upgrade --target $(VENV)/flower $$(grep -E '^(flwr|numpy)==' constraints.txt)
	touch $@
