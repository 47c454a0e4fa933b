PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install --quiet --no-compile
# Tests often wait for a server or a browser, so it takes three to fill two cores. Idle BLAS threads
# would spin beside them.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist worksteal
# The tests start hundreds of processes, which would each compile every library anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs

demo: $(VENV)/.installed
	$(BIN)/gpukit demo

test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow"

# Also the slow tests, and with the GPU libraries, which need no GPU here.
# A back end's test that lacks a tool then fails.
test-all: $(VENV)/.installed-gpu-libraries
	GPUKIT_TEST_EVERYTHING=1 $(PYTEST)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The examples are run by tests/test_docs.py and tests/test_docstrings.py.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[test]'
	touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[docs]'
	touch $@

# torch always comes through pip, whose settings may offer a build without CUDA's gigabytes.
$(VENV)/.installed-gpu-libraries: $(VENV)/.installed-test
	$(BIN)/pip install --quiet --no-compile torch==2.13.0
	$(INSTALL) 'cupy-cuda13x>=14.2' 'nvidia-cuda-nvrtc==13.*' 'nvidia-cuda-runtime==13.*'
	touch $@
