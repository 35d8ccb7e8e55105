PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow soak gpu-check docs lint install

run: install
	$(BIN)/python -m bench run --methods erm,gsr,dfr --seeds 1-5

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: install
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

soak: install
	$(BIN)/python -m tests.soak

gpu-check: install
	$(BIN)/python -m tests.gpu_check

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . site
	cp site/README.html site/index.html

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[dev]" >&2
	touch $@
