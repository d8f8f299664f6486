# Each target makes its own virtual environment. For another interpreter, pass PYTHON and VENV.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-thorough lint notebooks bench bench-scaling bench-calibration reproduce coverage-study \
	calibration-study

demo: $(VENV)/.has-plot
	$(BIN)/python -m benchmarks.demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not thorough"

test-thorough: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m thorough

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/execute.py

bench: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.sweeps
	$(BIN)/python -m benchmarks.diffusion

bench-scaling: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.throughput

bench-calibration: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.sampling

reproduce: $(VENV)/.has-plot
	$(BIN)/python -m benchmarks.reproduce

coverage-study: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.coverage_to_a_tolerance

calibration-study: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.calibration

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed: pass PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
