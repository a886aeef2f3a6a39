# Every target sets up what it needs, in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BASE ?= HEAD
MODELS := covid-diabetes morocco-covid severity-covid diabetes-lifestyle multi-strain
KERNELS := setup.py $(wildcard src_pyx/*.* src_pyx/*/*.pxi)

.PHONY: build demo test lint bench bench-check bench-smoke clean

build: $(VENV)/.built

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: pyproject.toml $(KERNELS) | $(BIN)/python
	@echo "Compiling the kernels, which takes a few minutes."
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# The tools of one extra, without compiling the kernels again.
$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	@touch $@

demo: build
	@for model in $(MODELS); do $(BIN)/epicore solve $$model || exit 1; echo; done

test: build $(VENV)/.extra-dev
	$(BIN)/python -m pytest -q

lint: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" cython-lint $(filter %.pyx %.pxi,$(KERNELS))
	$(BIN)/mypy

bench: build $(VENV)/.extra-bench
	$(BIN)/python -m bench

bench-smoke: build $(VENV)/.extra-bench
	$(BIN)/python -m bench --smoke

bench-check: build
	$(BIN)/python -m bench.check $(BASE)

clean:
	rm -rf build dist wheelhouse *.egg-info epicore/_kernels/*.so $(VENV)/.built
