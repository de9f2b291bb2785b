# Every target sets up what it needs in a virtual environment, and rebuilds fastgp there when a
# source has changed. ARGS goes to the command: make test ARGS="-k matern".

PYTHON ?= python3
VENV ?= .venv
ARGS ?=
MESON_ARGS ?=

BIN := $(abspath $(VENV))/bin
DONE := $(VENV)/done
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
export PATH := $(BIN):$(PATH)

# Folders count too, so that deleting a file causes a rebuild.
SOURCES := meson.build $(shell find src -name __pycache__ -prune -o -print)

# These would tie OpenBLAS to one kernel, whatever the CPU.
unexport OPENBLAS_CORETYPE OPENBLAS_L2_SIZE
# pip compiles no bytecode here, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help install demo test docs bench performance accuracy lint selftest sanitize portability clean
.NOTPARALLEL:
# No built-in rules: one would try to link the folder src/csrc/loops from loops.c.
.SUFFIXES:

help:
	@sed -n 's/^\([a-z]*\):.*## /make \1: /p' Makefile

install: $(DONE)/fastgp ## build fastgp and install it in the virtual environment

demo: install ## learn a two-tank plant, simulate it and save a plot
	$(BIN)/python examples/demo.py $(ARGS)

# With a process on each core, idle BLAS threads would only spin against the others.
test: install $(DONE)/group-test ## run the tests
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses=4 $(ARGS)

# Sphinx warns only of the pages that it reads anew, so each build starts from nothing.
docs: install $(DONE)/group-docs ## build the manual as a site, in build/docs
	rm -rf build/docs docs/generated
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs $(ARGS) . build/docs
	@echo "Open build/docs/index.html"

bench: install $(DONE)/group-bench ## time fastgp against its peers
	$(BIN)/python -m bench.speed $(ARGS)

performance: install $(DONE)/group-bench ## measure this CPU's column of docs/performance.md
	$(BIN)/python -m bench.publish $(ARGS)

accuracy: install $(DONE)/group-accuracy ## score fastgp on the public data in FASTGP_DATA
	$(BIN)/python -m bench.accuracy $(ARGS)

# cython-lint exits with 0 when it skips a file that it cannot parse, so any output is a failure.
# import-linter reads no Cython, so grep checks that it imports at the top, and from its own layers.
lint: $(DONE)/group-lint ## check style, layers and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	found=$$(find src examples -name '*.pyx' -o -name '*.pxd' | xargs $(BIN)/cython-lint) \
	  && test -z "$$found" || { echo "$$found"; exit 1; }
	PYTHONPATH=src $(BIN)/lint-imports --no-cache
	! grep -rnE --include='*.pyx' '^ +(from [a-z_.]+ )?import ' src
	! grep -rnE --include='*.pyx' '^(from|c?import) fastgp' src | grep -vE ' fastgp\.(_core|_util)'
	$(BIN)/mypy

selftest: ## check the C loops against plain scalar code
	bash .ci/selftest native

sanitize: $(DONE)/group-build $(DONE)/group-test ## run the tests under ASan and UBSan
	bash .ci/selftest sanitized
	bash .ci/sanitize $(ARGS)

portability: $(DONE)/group-portability ## try other systems, CPUs, versions and ways to install
	bash .ci/portability $(ARGS)

clean: ## delete the virtual environment and all that was built
	rm -rf $(VENV) build dist wheelhouse docs/generated

$(DONE)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Set PYTHON to 3.11 or later.")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) 'pip>=25.1'
	@mkdir -p $(DONE) && touch $@

$(DONE)/group-%: pyproject.toml $(DONE)/pip
	$(INSTALL) --group $*
	@touch $@

$(DONE)/fastgp: $(SOURCES) $(DONE)/group-build
	$(INSTALL) --no-build-isolation -Cbuild-dir=$(VENV)/build $(MESON_ARGS:%=-Csetup-args=%) '.[plot]'
	@touch $@
