PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One more than the cores, since a test of the link often waits.
WORKERS ?= $(shell expr $$(nproc) + 1)

.PHONY: bytecode demo quick test lint wheel-check

demo: $(VENV)/.installed
	$(BIN)/wpaircomp run examples/crowd.toml --report

quick: bytecode
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m 'not slow' tests

test: bytecode $(VENV)/.installed-learning
	$(BIN)/pytest -n $(WORKERS) --maxprocesses 4 --dist worksteal

# Where Python writes none by itself, every node's process would compile the project again.
# The import compiles the medium's loops, so that no test waits for them.
bytecode: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q optimizer radio tools
	$(BIN)/python -c 'import radio.sim.medium'

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(VENV)/.installed-dev
	bash .ci/check-install $(BIN)/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV), which takes a minute or two"
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@ $(VENV)/.installed

# For the tests of the examples. flwr needs older versions of some packages, so it gets a folder of its own.
$(VENV)/.installed-learning: constraints.txt $(VENV)/.installed-dev
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt torch
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --no-warn-conflicts \
		--upgrade --target $(VENV)/flower $$(grep -E '^(flwr|numpy)==' constraints.txt)
	touch $@
