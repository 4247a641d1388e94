PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs bench

demo: $(VENV)/has-chemistry
	$(BIN)/combdiff show examples/coulomb.cd energy --wrt C
	$(BIN)/python examples/hartree_fock.py

# Tests of PyTorch, JAX and Dask are skipped unless those are installed: `make test EXTRAS=libraries`.
test: $(VENV)/has-test $(EXTRAS:%=$(VENV)/has-%)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/manual

bench: $(VENV)/has-test $(VENV)/has-libraries
	$(BIN)/python benchmarks/speed.py --write

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
