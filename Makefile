# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-versions test-upgrade test-all lint docs notebooks check-notebooks benchmarks launches check-benchmarks check-install
.PRECIOUS: $(VENV)/extra-%

demo: $(VENV)/extra-demo
	$(BIN)/python -m benchmarks.demo

# The workers fill the cores already.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

test: $(VENV)/extra-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/extra-test
	$(PYTEST) -m slow $(ARGS)

test-versions: $(VENV)/extra-test
	$(PYTEST) -m versions

# Under the flags that preview a coming JAX. It needs the newest one.
test-upgrade: $(VENV)/extra-test
	JAX_CUSTOM_JVP3=1 JAX_CUSTOM_VJP3=1 JAX_REMAT3=1 $(PYTEST) tests/jaxprs/test_coming_jax.py

# Before a release, on each Python.
test-all: test test-slow
	JMFRTR_COMPILE=always $(PYTEST) -m "not slow"

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Into build/site. A broken link fails it.
docs: $(VENV)/extra-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/zensical build --clean --strict

EXECUTE := $(BIN)/python -m nbconvert --to notebook --execute --ExecutePreprocessor.record_timing=False

notebooks: $(VENV)/extra-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(EXECUTE) --inplace notebooks/*.ipynb

check-notebooks: $(VENV)/extra-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(EXECUTE) --output-dir build/notebooks notebooks/*.ipynb

# Measures only what benchmarks/results lacks. Pass ARGS=--redo to measure everything again.
benchmarks: $(VENV)/extra-benchmarks
	$(BIN)/python -m benchmarks.paper --untimed --figures docs/figures $(ARGS)
	$(BIN)/python -m benchmarks.speed $(ARGS)
	$(BIN)/python -m benchmarks.speed --others --output benchmarks/results/speed_others.csv $(ARGS)
	$(BIN)/python -m benchmarks.inner $(ARGS)
	$(BIN)/python -m benchmarks.search $(ARGS)
	$(BIN)/python -m benchmarks.unstructured $(ARGS)
	$(BIN)/python -m benchmarks.fits $(ARGS)
	$(BIN)/python -m benchmarks.scaling $(ARGS)
	$(BIN)/python -m benchmarks.bounds $(ARGS)
	$(BIN)/python -m benchmarks.constrained --figure docs/figures/constrained_profiles.png $(ARGS)
	$(BIN)/python -m benchmarks.planted $(ARGS)
	$(BIN)/python -m benchmarks.control $(ARGS)
	$(BIN)/python -m benchmarks.structured $(ARGS)
	$(BIN)/python -m benchmarks.roots $(ARGS)
	$(BIN)/python -m benchmarks.roots --float32 --output benchmarks/results/roots_float32.csv $(ARGS)
	$(BIN)/python -m benchmarks.training --figure docs/figures/training.png $(ARGS)
	$(BIN)/python -m benchmarks.first_answer $(ARGS)
	$(BIN)/python -m benchmarks.calls $(ARGS)
	$(BIN)/python -m benchmarks.nist $(ARGS)
	$(BIN)/python -m benchmarks.curves $(ARGS)
	$(BIN)/python -m benchmarks.picture

# Compiles for a GPU, and needs none.
launches: $(VENV)/extra-benchmarks $(VENV)/extra-cuda
	$(BIN)/python -m benchmarks.launches

check-benchmarks: $(VENV)/extra-benchmarks
	$(BIN)/python -m benchmarks.paper --problems AKIVA BEALE --redo --output build/paper.csv
	! grep -v -e ',solved,' -e '^problem,' build/paper.csv

# The README's first example, from a wheel and from git, outside the checkout.
check-install: $(BIN)/python
	$(BIN)/python tests/check_install.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
