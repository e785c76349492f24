PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
BIN := $(VENV)/bin
LOCAL_TESTS := --ignore tests/spark --ignore tests/install --ignore tests/places
LOWEST := $(VENV)/lowest
# A quick pass over reading, clustering, the statistics and the report.
CORE_TESTS := tests/config tests/sources tests/assignment tests/clustering/test_command.py \
	tests/inference/test_analyze.py tests/inference/test_methods.py tests/pipeline/test_figures.py

# uv is much quicker. pip is the fallback, for a machine whose package settings only pip knows.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python -c constraints.txt -e '$(1)' \
	|| $(BIN)/python -m pip install --quiet -c constraints.txt -e '$(1)'

# Each module is compiled when it is first imported, and kept. The tests use few of them, in many processes.
unexport PYTHONDONTWRITEBYTECODE

# The workers fill the cores already, and a thread that waits for work keeps its core busy.
test test-slow test-places test-spark test-long test-lowest: export OPENBLAS_NUM_THREADS = 1
test test-slow: export SPILLOVER_THREADS = 1

.PHONY: demo ui test test-slow test-places test-spark test-long test-install test-lowest lint lint-setup bench-setup pins

demo: $(VENV)/.has-core
	$(BIN)/spillover demo

ui: $(VENV)/.has-core
	$(BIN)/spillover ui

test: $(VENV)/.has-dev
	$(BIN)/pytest -n $(WORKERS) --dist loadgroup --no-loadscope-reorder -m 'not slow and not long' $(LOCAL_TESTS)

# The third worker mostly waits for Dagster's daemon, which advances a backfill only twice a minute.
test-slow: $(VENV)/.has-dev $(VENV)/.has-sdk
	NODE_PATH=$(abspath $(VENV))/node_modules $(BIN)/pytest -n 3 --dist worksteal -m 'slow and not long' $(LOCAL_TESTS)

# These start PostgreSQL, and SeaweedFS for S3. Its program is weed on PATH, or the one that SPILLOVER_WEED names.
test-places: $(VENV)/.has-dev
	$(BIN)/pytest -n $(WORKERS) --dist loadfile -m 'not long' tests/places

test-spark: $(VENV)/.has-dev $(VENV)/.has-spark
	$(BIN)/pytest -m 'not long' tests/spark

# These do not fit in CI's half hour. Run them before a release.
test-long: $(VENV)/.has-dev $(VENV)/.has-spark
	$(BIN)/pytest -m long

test-install: $(VENV)/.has-dev
	$(BIN)/pytest tests/install

test-lowest: export NUMBA_CACHE_DIR = $(abspath $(LOWEST))/numba
test-lowest: $(LOWEST)/.has-tests
	$(LOWEST)/bin/pytest tests/api
	$(LOWEST)/bin/pytest -n $(WORKERS) --dist loadfile -m 'not slow and not long' $(CORE_TESTS)

lint-setup: $(VENV)/.has-dev $(VENV)/.has-spark

lint: lint-setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench-setup: $(VENV)/.has-dev $(VENV)/.has-bench

pins: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		--extra dev --extra spark pyproject.toml -o constraints.txt

$(BIN)/uv:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

# The lowest version that pyproject.toml allows of each dependency, and then the tools for testing.
$(LOWEST)/.has-tests: pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct -e .
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python -c constraints.txt growthbook hypothesis psutil pytest-xdist
	touch $@

# GrowthBook's JavaScript SDK. Without npm, its tests skip.
$(VENV)/.has-sdk: | $(BIN)/uv
	if command -v npm >/dev/null; then \
		npm install --silent --no-save --no-audit --ignore-scripts --prefix $(VENV) @growthbook/growthbook@2.2.0 && touch $@; fi

$(VENV)/.has-core: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.[$*])
	touch $@
