# Every target sets up what it needs, in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BASE ?= HEAD
MODELS := covid-diabetes morocco-covid severity-covid diabetes-lifestyle multi-strain
SANITIZED := build/checked/sanitized/site
# Only the variant that this processor runs. `all` builds what a wheel holds.
export EPICORE_BUILD_VARIANTS ?= native

.PHONY: build tools demo test sanitize lint bench bench-check bench-smoke clean

# setup.py knows what is out of date, and takes about a second when nothing is.
build: $(VENV)/.installed
	$(BIN)/python setup.py --quiet build_ext --inplace

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.build-tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["build-system"]["requires"], sep="\n")' > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	@touch $@

$(VENV)/.installed: $(VENV)/.build-tools
	@echo "Compiling the kernels, which takes about a minute."
	$(BIN)/python -m pip install --quiet --no-build-isolation --editable .
	@touch $@

# The packages of one extra, and the required ones, without compiling the kernels.
$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; print(*p["dependencies"], *p["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	@touch $@

tools: $(VENV)/.extra-dev $(VENV)/.extra-bench

demo: build
	@for model in $(MODELS); do $(BIN)/epicore solve $$model || exit 1; echo; done

test: build $(VENV)/.extra-dev
	$(BIN)/python -m pytest -q $(TESTS)

# Python itself is not instrumented, so gcc's runtime is preloaded, with the C++ library whose
# exceptions it intercepts. Python never frees some memory, so the suite looks for leaks itself.
# The staging folder goes first, as setuptools would keep a file there that the source has lost.
sanitize: $(VENV)/.extra-dev
	rm -rf $(dir $(SANITIZED))lib.*
	CC=gcc EPICORE_BOUNDSCHECK=1 EPICORE_SANITIZE=1 $(BIN)/python -m pip install --quiet \
		--no-build-isolation --no-deps --upgrade --target $(SANITIZED) .
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 UBSAN_OPTIONS=print_stacktrace=1 \
		PYTHONMALLOC=malloc PYTHONSAFEPATH=1 PYTHONPATH="$(CURDIR)/$(SANITIZED)" \
		$(BIN)/python -m pytest -q --capture=sys $(TESTS)

lint: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python src_pyx/specialise.py build/lint
	PATH="$(BIN):$$PATH" cython-lint $$(find src_pyx build/lint -name '*.pyx' -o -name '*.px[di]')
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: build $(VENV)/.extra-bench
	$(BIN)/python -m bench

bench-smoke: build $(VENV)/.extra-bench
	$(BIN)/python -m bench --smoke

bench-check: build
	$(BIN)/python -m bench.check $(BASE)

clean:
	rm -rf build dist wheelhouse *.egg-info $(VENV)/.installed
	rm -rf epicore/_kernels/*.so $(addprefix epicore/_kernels/,baseline avx2 avx512)
