PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start many processes, each of which would compile the package again.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist worksteal

.PHONY: install demo test test-slow test-workers test-http2 lint conformance

install: $(VENV)/.installed

demo: $(VENV)/.installed
	$(BIN)/opencache demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

# The tests of a node's behaviour again, each on a node of three workers.
test-workers: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" --workers 3 tests/proxy tests/node tests/edge tests/origin tests/cdni

# The proxy's tests again, with every client on HTTP/2.
test-http2: $(VENV)/.installed-dev
	$(PYTEST) --http2 tests/proxy

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

conformance: $(VENV)/.installed
	$(BIN)/python -m tools.conformance
	$(BIN)/python -m tools.conformance --workers 3

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "OpenCache needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.installed
