PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv/oldest
NEWEST := $(abspath .venv/newest)
PYTEST := pytest -n 2 --dist loadfile

.PHONY: demo test test-long test-oldest test-newest lint bench r-packages

demo: .venv/.run
	$(BIN)/fingerprint-rs demo

test: r-packages .venv/.dev .venv/.rpy2
	@# Dozens of tests start a Python of their own, which may not be allowed to keep its bytecode.
	$(BIN)/python -m compileall -q fingerprint_rs r_bridge
	$(BIN)/$(PYTEST) -m "not long"

test-long: r-packages .venv/.dev .venv/.rpy2
	$(BIN)/$(PYTEST) -m long

test-oldest: r-packages $(OLDEST)/.ready
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels $(OLDEST)/bin/$(PYTEST)

test-newest: $(NEWEST)/.ready
	micromamba run --prefix $(NEWEST) python -m compileall -q fingerprint_rs r_bridge
	FINGERPRINT_RS_RETICULATE_PYTHON=$(NEWEST)/reticulate/bin/python micromamba run --prefix $(NEWEST) $(PYTEST)

lint: r-packages .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	Rscript scripts/lint.R

bench: r-packages .venv/.bench .venv/.rpy2
	$(BIN)/python -m benchmarks $(ONLY)

r-packages:
	@sh scripts/install-r.sh

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.rpy2: pyproject.toml | r-packages $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[r]"
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@

$(OLDEST)/.ready: pyproject.toml scripts/oldest.py | r-packages
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python scripts/oldest.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/constraints.txt --editable ".[dev,r]"
	@touch $@

$(NEWEST)/.ready: pyproject.toml scripts/install-newest.sh scripts/r-packages.txt | r-packages
	sh scripts/install-newest.sh $(NEWEST)
	@touch $@
