PYTHON ?= python3
BIN := .venv/bin
# pip compiles nothing below, so Python must keep the bytecode of what it imports. Without it torch loads half as fast.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test lint benchmarks

train: .venv/ready
	$(BIN)/python scripts/train.py $(ARGS)

# One thread for each worker: the networks are too small to gain from more.
test: .venv/ready
	OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: .venv/ready
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[benchmarks]"
	$(BIN)/python benchmarks/table.py $(ARGS)

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@
