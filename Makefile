# Each target first builds what it needs in $(VENV). Choose an interpreter with `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench gpu-census

demo: $(VENV)/.demo
	$(BIN)/python -m benchmarks.demo

# One BLAS thread a worker: spinning threads slow a machine whose cores are all busy.
# Files go in their own order, because sorted by their number of tests the slowest would come last.
test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(TESTS)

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
