PYTHON ?= python3
BIN := .venv/bin

.PHONY: exp1 all-experiments test lint wheel-check

exp1: .venv/core
	$(BIN)/python -m experiments.run exp1

all-experiments: .venv/core
	$(BIN)/python -m experiments.run all

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel-check:
	$(PYTHON) .ci/check_wheel.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[dev]"
	@# Tianshou pins a deepdiff that pandapower refuses, and runs with the newer one.
	$(BIN)/python -m pip install --quiet --no-compile --no-deps "tianshou>=2"
	touch $@ .venv/core
