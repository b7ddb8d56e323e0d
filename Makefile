PYTHON ?= python3
# Where test-oldest and test-newest keep their environments, and the Python of the latter.
ENVS ?= build
NEWEST ?= python3.14
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
UV ?= $(BIN)/uv
WORKERS ?= 2
READY := .venv/.installed

.PHONY: demo test lint docs docs-serve gallery bench install test-oldest test-newest test-install

demo: $(READY)
	$(BIN)/capatorch demo

test: $(READY)
	$(BIN)/pytest -n $(WORKERS) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build --strict

docs-serve: $(READY)
	$(BIN)/mkdocs serve

gallery: $(READY)
	$(BIN)/python docs/refresh_gallery.py $(ARGS)

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

# Every dependency at the lower bound that pyproject.toml gives it.
test-oldest: $(READY)
	$(UV) venv --allow-existing --python 3.11 $(ENVS)/oldest
	$(UV) pip compile --quiet --python $(ENVS)/oldest --resolution lowest-direct --no-deps --upgrade \
		--only-binary :all: --output-file $(ENVS)/oldest/bounds.txt pyproject.toml
	$(UV) pip install --python $(ENVS)/oldest --constraint $(ENVS)/oldest/bounds.txt --editable ".[test]"
	$(ENVS)/oldest/$(SCRIPTS)/python -m pytest -n $(WORKERS) $(ARGS)

test-newest: $(READY)
	$(UV) venv --allow-existing --python $(NEWEST) $(ENVS)/newest
	$(UV) pip install --python $(ENVS)/newest --upgrade --editable ".[test]"
	$(ENVS)/newest/$(SCRIPTS)/python -m pytest -n $(WORKERS) $(ARGS)

# From a wheel and from a git URL, each into a fresh environment outside the checkout.
test-install:
	$(PYTHON) .ci/try_install.py $(ARGS)

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable ".[dev,interop-tests]"
	touch $@
