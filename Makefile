PYTHON ?= python3
BIN := .venv/bin
PIP ?= $(BIN)/pip
PACKAGES := app agents coordinator formats protocol recovery simulation study
# A strict editable install links file by file, so it is redone when a folder's listing changes.
LISTINGS := pyproject.toml $(shell find $(PACKAGES) -type d -not -name __pycache__)
EDITABLE := --quiet --config-settings editable_mode=strict --editable
# Many tests mostly wait for sockets and timeouts, so four workers suit even two cores.
PYTEST := pytest --numprocesses 4 --dist worksteal -m 'not alone' $(PYTEST_ARGS)
PYTEST_ALONE := pytest --numprocesses 2 -m alone tests/e2e

.PHONY: demo test test-docker test-lowest lint bench install gateway

demo: .venv/installed-core
	$(BIN)/cbdsbl demo

test: install
	$(BIN)/$(PYTEST)
	$(BIN)/$(PYTEST_ALONE)

# The Compose files on a Docker engine, with images that need no registry. Run it as root, on Debian.
test-docker: install
	$(BIN)/pytest tests/docker --timeout 900 $(PYTEST_ARGS)

# The tests, on the lowest version of each dependency that pyproject.toml allows.
test-lowest: | .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --python .venv-lowest --resolution lowest-direct $(EDITABLE) ".[all]"
	$(BIN)/uv pip install --python .venv-lowest $(EDITABLE) ".[test]"
	.venv-lowest/bin/$(PYTEST)
	.venv-lowest/bin/$(PYTEST_ALONE)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p cbdsbl -p benchmarks -p testbed
	$(BIN)/mypy examples
	$(BIN)/lint-imports

bench: install
	$(PIP) install $(EDITABLE) ".[bench]"
	$(BIN)/python -m benchmarks $(ONLY)

install: .venv/installed

# Only what a node and a bridge need.
gateway:
	$(PYTHON) -m venv .venv-gateway
	.venv-gateway/bin/pip install --quiet -r requirements-gateway.txt
	.venv-gateway/bin/pip install --quiet --no-deps .

.venv/installed: $(LISTINGS) | .venv
	$(PIP) install $(EDITABLE) ".[dev]"
	touch $@ .venv/installed-core

.venv/installed-core: $(LISTINGS) | .venv
	$(PIP) install $(EDITABLE) .
	touch $@

.venv:
	$(PYTHON) -m venv $@
