PYTHON ?= python3
BIN := .venv/bin
KERNEL := setup.py $(addprefix ddoco_control/,_base/constants.py _step/state.py _step/thresholds.py) \
	$(wildcard ddoco_control/_numerics/*.[ch] ddoco_control/_step/kernel/*.[ch])
# The matrices are small, so BLAS threads only slow things.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test fits lint docs figures installs oldest newest studies bench

demo: .venv/run
	$(BIN)/ddoco demo
	$(BIN)/ddoco design ddoco_control/heater_log.csv --inputs Q1 Q2 --outputs T1 T2 \
		--input-limits 0 100 --target 45 35 --report heater_report.html

test: .venv/test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

# The fits from which the tests of control start.
fits: .venv/test
	rm -f tests/fits/*.gz
	STORE_FITS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/sphinx-build -q -W --keep-going -E docs build/docs

# The manual's pictures, and the outputs that are stored in the labs.
figures: .venv/test
	$(BIN)/python docs/figures/diagrams.py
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

# The same on the newest Python, with the newest of each library. conda-forge has that Python.
NEWEST ?= python3.14
newest:
	$(NEWEST) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install -q -e ".[test]"
	.venv-newest/bin/python -m pytest -n auto --maxprocesses 4

studies: .venv/test
	$(BIN)/python -m studies

# The peers get an environment of their own. do-dpc's pins exclude this Python, but it runs on it.
bench:
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install -q -e . daqp highspy cvxpy
	.venv-bench/bin/python -m pip install -q --no-deps --ignore-requires-python do-dpc==1.0.0
	.venv-bench/bin/python -m benchmarks.run

.venv/run: setup.cfg $(KERNEL)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/test .venv/dev: .venv/%: .venv/run
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
