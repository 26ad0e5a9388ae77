PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE := pyproject.toml setup_build.py $(wildcard csrc/*.[ch])

.PHONY: demo test lint clean

demo: $(VENV)/has-core
	$(BIN)/rtubus demo

test: $(VENV)/has-test
	$(BIN)/pytest -n 2

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(CC) -std=c11 -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror -fsyntax-only csrc/*.c

clean:
	rm -rf $(VENV) build dist src/*.egg-info src/rtubus/wire/_core.*

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: $(CORE) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/has-test: $(CORE) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test]'
	touch $@ $(VENV)/has-core

$(VENV)/has-lint: $(CORE) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test,lint]'
	touch $@ $(VENV)/has-test $(VENV)/has-core
