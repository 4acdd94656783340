PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
# DeepMIMO needs an older NumPy, so the simulators have an environment of their own.
SIMULATORS ?= .venv-simulators
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2
# Between them, these run the interior-point solver, the trust region and the duality layers.
KERNEL_TESTS ?= tests/test_native_forms.py tests/test_v_update.py tests/test_compiled_mqft.py \
	tests/test_local_optima.py tests/test_duality.py tests/test_learned.py tests/test_runtime.py

.PHONY: setup compile demo test test-full test-bounds test-lowest test-simulators docs lint

setup: .venv/installed
	@echo "torchpct is installed in .venv. Run 'make compile' to build its kernels now, and not at their first use."

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

compile: .venv/installed
	$(BIN)/torchpct compile

demo: compile
	$(BIN)/python examples/demo.py

test: compile
	$(PYTEST) -m "not full"

test-full: compile
	$(PYTEST) $(TESTS)

test-bounds: .venv/installed
	TORCHPCT_CHECK_BOUNDS=1 $(PYTEST) $(KERNEL_TESTS)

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

.venv/docs-installed: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[docs]'
	touch $@

docs: .venv/docs-installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@echo "The manual is at build/docs/index.html."

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
