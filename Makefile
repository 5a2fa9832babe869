# Each target sets up what it needs in .venv. Only Python 3.11 or later and a C compiler are assumed.
PYTHON ?= python3
VENV ?= .venv
TESTS ?=
MACHINE ?= $(shell uname -n)
BASE ?= HEAD^
FACTOR ?= 1.3
SETUP := --config-settings=setup-args
# Only this machine's best core. The benchmarks get a kernel for every small shape, and the rest only for the commonest.
BUILD_OPTIONS ?= $(SETUP)=-Dcores=native $(SETUP)=-Dall_shapes=$(if $(filter bench,$*),true,false)
BIN := $(VENV)/bin
SOURCES := pyproject.toml meson.build meson.options $(shell find csrc src -type f ! -name '*.pyc')

.PHONY: demo test lint docs bench sweep asv regressions asv-machine clean

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q $(or $(TESTS),-n auto --dist worksteal)

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: | $(BIN)/python
	$(BIN)/python -m pip install --quiet "mkdocs>=1.6,<2" "mkdocstrings[python]"
	$(BIN)/mkdocs build --strict

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.compare $(RACES)

sweep: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.sweep docs/pictures/sweep.png

# asv builds each commit in an environment of its own, so what is not committed plays no part.
asv: asv-machine
	$(BIN)/asv run --machine $(MACHINE) --bench '$(BENCH)' 'HEAD^!'
	$(BIN)/asv publish

regressions: BENCH ?= throughput.*time_
regressions: asv-machine
	$(BIN)/asv continuous --machine $(MACHINE) --bench '$(BENCH)' --factor $(FACTOR) --interleave-rounds $(BASE) HEAD

asv-machine: | $(BIN)/python
	$(BIN)/python -m pip install --quiet asv virtualenv
	$(BIN)/asv machine --yes --machine $(MACHINE)

clean:
	rm -rf $(VENV) build site plots .asv

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/meson: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile meson-python ninja Cython

# The build directory is kept, so that only what changed is compiled again.
$(VENV)/has-%: $(SOURCES) | $(BIN)/meson
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pip install --quiet --no-compile --no-build-isolation \
		--config-settings=build-dir=$(VENV)/build $(BUILD_OPTIONS) ".[$*]"
	rm -f $(VENV)/has-*
	touch $@

.PRECIOUS: $(VENV)/has-%
