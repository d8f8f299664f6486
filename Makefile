# Each target makes its own virtual environment. For another interpreter, pass PYTHON and VENV.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The folder of the SBML and PEtab test suites, which CONTRIBUTING.md describes.
REFERENCE ?= ../shared/reference
PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal
# JAX's CUDA compiler has a folder of its own, since JAX warns when it finds it and no GPU.
CUDA = $(VENV)/cuda
# pyPESTO and AMICI have an environment of their own. They need a C++ compiler.
PEER = $(VENV)/pypesto
# So has DAPPER.
DAPPER = $(VENV)/dapper

.PHONY: demo test test-thorough test-gpu lint docs notebooks bench bench-gpu bench-scaling \
	bench-calibration bench-assimilation bench-reading reproduce coverage-study calibration-study \
	roots-study sbml-suite petab-suite

demo: $(VENV)/.has-plot
	$(BIN)/python -m benchmarks.demo

test: $(VENV)/.has-test
	$(PYTEST) -m "not thorough"

test-thorough: $(VENV)/.has-test
	$(PYTEST) -m thorough --ignore tests/engine/test_gpu_counts.py

test-gpu: $(VENV)/.has-test $(CUDA)
	CUDA_COMPILER=$(CUDA) $(PYTEST) tests/engine/test_gpu_counts.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict
	@echo "Open site/index.html."

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/execute.py

bench: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.races.sweeps
	$(BIN)/python -m benchmarks.races.waits $(if $(wildcard $(REFERENCE)/petab),$(REFERENCE))
	$(BIN)/python -m benchmarks.races.error_control
	$(BIN)/python -m benchmarks.races.training
	$(BIN)/python -m benchmarks.races.sizes
	$(BIN)/python -m benchmarks.races.speed
	$(BIN)/python -m benchmarks.races.diffusion
	$(BIN)/python -m benchmarks.races.neurons
	$(BIN)/python -m benchmarks.races.equations
	$(BIN)/python -m benchmarks.races.switches $(if $(wildcard $(REFERENCE)/*.xml),$(REFERENCE))
	$(call with_published,sbml_sweeps)

bench-gpu: $(VENV)/.has-benchmarks $(CUDA)
	if nvidia-smi > /dev/null 2>&1; then \
		$(BIN)/python -m pip install --quiet "jax[cuda13]" && $(BIN)/python -m benchmarks.races.gpu; \
	else JAX_PLATFORMS=cpu PYTHONPATH=$(CUDA) $(BIN)/python -m benchmarks.races.gpu; fi

bench-scaling: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.races.scaling
	$(BIN)/python -m benchmarks.races.throughput

bench-calibration: $(VENV)/.has-benchmarks $(PEER)
	$(BIN)/python -m benchmarks.races.sampling $(wildcard $(REFERENCE)/theoph.csv)
	$(BIN)/python -m benchmarks.races.groups $(wildcard $(REFERENCE)/theoph.csv)
	$(call with_published,boehm)
	$(call with_published,searches,$(PEER)/bin/python)
	$(call with_published,profiles,$(PEER)/bin/python)

bench-assimilation: $(VENV)/.has-benchmarks $(DAPPER)
	$(BIN)/python -m benchmarks.races.assimilation $(DAPPER)/bin/python

bench-reading: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.races.reading

reproduce: $(VENV)/.has-plot
	$(BIN)/python -m benchmarks.studies.reproduce

coverage-study: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.studies.coverage_to_a_tolerance
	$(BIN)/python -m benchmarks.studies.coverage_of_events
	$(BIN)/python -m benchmarks.studies.coverage_of_gradients
	$(BIN)/python -m benchmarks.studies.coverage_in_float32
	$(BIN)/python -m benchmarks.studies.digits
	$(BIN)/python -m benchmarks.studies.coverage

calibration-study: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.studies.calibration
	$(BIN)/python -m benchmarks.studies.censored_trials
	$(BIN)/python -m benchmarks.studies.profiles
	$(if $(wildcard $(REFERENCE)/warfarin.csv),$(BIN)/python -m benchmarks.studies.real_trials $(REFERENCE))

roots-study: $(VENV)/.has-plot
	$(BIN)/python -m benchmarks.studies.roots

sbml-suite: $(VENV)/.has-sbml
	$(BIN)/python -m benchmarks.studies.sbml_suite $(REFERENCE)/sbml
	$(BIN)/python -m benchmarks.studies.sbml_suite $(REFERENCE)/sbml_delays

petab-suite: $(VENV)/.has-sbml
	$(BIN)/python -m benchmarks.studies.petab_suite $(REFERENCE)/petab

with_published = $(if $(wildcard $(REFERENCE)/petab),$(BIN)/python -m benchmarks.races.$(1) \
	$(REFERENCE)/petab $(2),@echo "Skipped $(1), which needs the published models: pass REFERENCE=...")

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed: pass PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(PEER): | $(BIN)/python
	$(BIN)/python -m venv $@
	$@/bin/pip install --quiet "amici[petab]" "pypesto[fides,petab]" || (rm -rf $@; false)

$(DAPPER): | $(BIN)/python
	$(BIN)/python -m venv $@
	$@/bin/pip install --quiet "dapper>=1.9" || (rm -rf $@; false)

$(CUDA): $(VENV)/.has-plot
	rm -rf $@
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet --no-deps --target $@ \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version
