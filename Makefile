PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

.PHONY: run test test-fast reference bench chaos lint

run: $(VENV)/.runtime ## Start a rig: make run RIG=exothermic FLAGS="--speed 50"
	@exec $(BIN)/reactorloop up $(RIG) $(FLAGS)

test: $(VENV)/.test ## Every test but the long reference runs
	$(PYTEST)

test-fast: $(VENV)/.test ## Only those that start no service
	$(PYTEST) --dist worksteal -m "not system and not reference"

reference: $(VENV)/.test ## Soaks, full syntheses and whole reference tables
	$(PYTEST) --dist worksteal --timeout 3600 -m "reference and not system"
	$(PYTEST) --numprocesses 0 --timeout 3600 -m "reference and system"

bench: $(VENV)/.bench ## Timing and speed, beside their baselines
	$(BIN)/python -m benchmarks $(ARGS)

chaos: $(VENV)/.test ## The fault campaign
	$(BIN)/python -m tests.chaos $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV); this takes a minute or two, once."
	$(PIP) --editable .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable ".[$*]"
	@touch $@ $(VENV)/.runtime
