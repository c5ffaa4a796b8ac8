PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench

demo: .venv/run
	$(BIN)/ddoco demo

# The matrices are small, so BLAS threads only slow the tests.
test: .venv/test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/sphinx-build -q -W --keep-going -E docs build/docs

# The peers pin libraries of their own, so they get another environment.
bench: setup.cfg
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install -q -e .
	.venv-bench/bin/python examples/benchmarks/install_peers.py
	.venv-bench/bin/python examples/benchmarks/run.py

.venv/run: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/test .venv/dev: .venv/%: .venv/run
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
