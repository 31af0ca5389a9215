# Everything installs into .venv. `make demo` needs the package alone; `make test` adds the extras.
PYTHON ?= python3
BIN := .venv/bin
TORCH := torch==2.13.0
# A process for each core, on one thread. A file stays in one process, to share its fixtures.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-long lint bench

demo: .venv/package.stamp
	$(BIN)/torchswarm demo

test: .venv/test.stamp
	$(PYTEST) -m "not long"

test-long: .venv/test.stamp
	$(PYTEST) -m long

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench.stamp
	$(BIN)/python -m experiments.speed

.venv/package.stamp: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH) --editable .
	touch $@

.venv/%.stamp: .venv/package.stamp
	$(BIN)/pip install --quiet $(TORCH) --editable ".[$*]"
	touch $@
