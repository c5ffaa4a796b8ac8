PYTHON ?= python3
BIN := .venv/bin
KERNEL := setup.py ddoco_control/_runtime/thresholds.py $(wildcard ddoco_control/_runtime/*.[ch])
# The matrices are small, so BLAS threads only slow things.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint docs figures installs oldest studies bench

demo: .venv/run
	$(BIN)/ddoco demo
	$(BIN)/ddoco design ddoco_control/heater_log.csv --inputs Q1 Q2 --outputs T1 T2 \
		--input-limits 0 100 --target 45 35 --report heater_report.html

test: .venv/test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/sphinx-build -q -W --keep-going -E docs build/docs

# The manual's pictures, and the outputs that are stored in the labs.
figures: .venv/test
	$(BIN)/python docs/figures/make.py

# From a wheel, from a git URL, and with no compiler.
installs: .venv/test .venv/dev
	.ci/installs

# The tests, with each library at the oldest version that setup.cfg allows.
oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n 's/^ *\([a-z0-9]*\)>=/\1==/p' setup.cfg > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install -q --only-binary :all: -r .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install -q -e ".[test]" -r .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pytest -n auto --maxprocesses 4

studies: .venv/test
	$(BIN)/python -m examples.studies

# The peers get an environment of their own. do-dpc's pins exclude this Python, but it runs on it.
bench:
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install -q -e . daqp cvxpy
	.venv-bench/bin/python -m pip install -q --no-deps --ignore-requires-python do-dpc==1.0.0
	.venv-bench/bin/python examples/benchmarks/run.py

.venv/run: setup.cfg $(KERNEL)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/test .venv/dev: .venv/%: .venv/run
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
