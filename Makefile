PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
# DeepMIMO needs an older NumPy, so the simulators have an environment of their own.
SIMULATORS ?= .venv-simulators

.PHONY: setup demo test test-lowest test-simulators lint

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

test: setup
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2

$(LOWEST)/installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py $(EXCEPT) > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt torch
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable . hypothesis pytest pytest-xdist
	touch $@

test-lowest: $(LOWEST)/installed
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest --quiet --numprocesses 2

$(SIMULATORS)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(SIMULATORS)
	$(SIMULATORS)/bin/pip install --quiet --constraint constraints.txt torch
	$(SIMULATORS)/bin/pip install --quiet --editable '.[simulators]' hypothesis pytest
	touch $@

test-simulators: $(SIMULATORS)/installed
	OMP_NUM_THREADS=1 $(SIMULATORS)/bin/pytest --quiet tests/simulators

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
