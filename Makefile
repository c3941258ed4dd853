# Each target first builds what it needs in $(VENV). Choose an interpreter with `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
NEWEST_PYTHON ?= python3.13
BIN := $(VENV)/bin
# One BLAS thread a worker: spinning threads slow a machine whose cores are all busy.
# Files go in their own order, because sorted by their number of tests the slowest would come last.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all test-newest lint docs bench gpu-census

demo: $(VENV)/.demo
	$(BIN)/python -m benchmarks.demo

test: $(VENV)/.test
	$(PYTEST) --jax-defaults -m quick $(TESTS)

test-all: test
	$(PYTEST) -m "not quick$(if $(WITHOUT), and not $(WITHOUT))" $(TESTS)

# The newest JAX needs a recent Python, so it has an environment of its own.
test-newest:
	$(MAKE) PYTHON=$(NEWEST_PYTHON) VENV=$(VENV)-newest $(VENV)-newest/.test
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade jax jaxlib
	$(MAKE) VENV=$(VENV)-newest test-all

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

# The CUDA plug-in would disturb the other targets, so this one has an environment of its own.
gpu-census:
	$(MAKE) VENV=$(VENV)-census $(VENV)-census/.census
	JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 $(VENV)-census/bin/python -m benchmarks.census $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each installed extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
