# Every target builds the environment it needs. `make` alone lists them.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt
QUICK = api auto auto_parts layers layout limits lp paper_methods routes \
	sparse_layers stored threshold

.PHONY: help demo quick test lint docs bench

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1: /p' $(MAKEFILE_LIST)

demo: $(VENV)/.with-demo  ## Recover a photograph from a tenth as many measurements, and save it
	$(BIN)/python -m examples.demo

quick: $(VENV)/.with-test  ## Test every method, layer and estimator in under a minute, compiling nothing
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quick -m "not slow" \
		$(QUICK:%=tests/test_%.py) tests/estimators/test_regressor.py torch_scsa

test: $(VENV)/.with-test  ## Run the tests, the doctests and the snippets in the docs
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/.with-lint  ## Check style, format and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs  ## Build the manual as a site in site/, and fail on any warning
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.with-bench  ## Race other sparse solvers. ARGS="--spectra FILE --coding FILE" adds real data
	$(BIN)/python -m benchmarks.speed $(ARGS)
	$(BIN)/python -m benchmarks.race

# torch goes in first and alone, so that no other package's requirement picks its version.
$(VENV)/.torch: constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	touch $@

$(VENV)/.with-%: $(VENV)/.torch pyproject.toml
	$(INSTALL) --editable ".[$*]"
	touch $@

# Two pips must not write to one environment at once.
.NOTPARALLEL:

include make/*.mk
