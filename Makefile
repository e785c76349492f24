PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOCAL_TESTS := --ignore tests/spark --ignore tests/install

# uv is much quicker. pip is the fallback, for a machine whose package settings only pip knows.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt -e '$(1)' \
	|| $(BIN)/python -m pip install --quiet -c constraints.txt -e '$(1)'

.PHONY: demo ui test test-slow test-spark test-install lint bench-setup pins

demo: $(VENV)/.has-core
	$(BIN)/spillover demo

ui: $(VENV)/.has-core
	$(BIN)/spillover ui

test: $(VENV)/.has-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m 'not slow' $(LOCAL_TESTS)

# The third worker mostly waits for Dagster's daemon, which advances a backfill only twice a minute.
test-slow: $(VENV)/.has-dev
	$(BIN)/pytest -n 3 --dist worksteal -m slow $(LOCAL_TESTS)

test-spark: $(VENV)/.has-dev $(VENV)/.has-spark
	$(BIN)/pytest tests/spark

test-install: $(VENV)/.has-dev
	$(BIN)/pytest tests/install

lint: $(VENV)/.has-dev $(VENV)/.has-spark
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

$(VENV)/.has-core: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.[$*])
	touch $@
