PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE := pyproject.toml setup_build.py $(wildcard csrc/*.[ch])

CLANG ?= clang
FUZZ_SECONDS ?= 20
TRANSACTIONS ?= 1000000
SOAK_SECONDS ?= 600
HARNESS := $(wildcard csrc/*.[ch] tests/c/*.[ch])
CHECKED := $(CLANG) -std=c11 -g -O1 -pthread -Wall -Wextra -Werror -Icsrc -fno-sanitize-recover=all

.PHONY: demo test lint bench clean sanitize fuzz simulation soak kernel wheels

demo: $(VENV)/has-core
	$(BIN)/rtubus demo

test: $(VENV)/has-test
	$(BIN)/pytest -n 4 --dist worksteal

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(CC) -std=c11 -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror -fsyntax-only csrc/*.c

sanitize: build/engine-address build/engine-thread
	build/engine-address
	build/engine-thread

fuzz: build/fuzz-stage
	mkdir -p build/corpus
	build/fuzz-stage build/corpus -max_total_time=$(FUZZ_SECONDS) -max_len=512 -timeout=20 \
		-artifact_prefix=build/ -verbosity=0 -print_final_stats=1

simulation: $(VENV)/has-test
	$(BIN)/python -m tests.system --transactions $(TRANSACTIONS)

soak: $(VENV)/has-core
	$(BIN)/python benchmarks/soak.py --seconds $(SOAK_SECONDS)

bench: $(VENV)/has-test
	$(BIN)/pytest benchmarks/micro --benchmark-columns=median,iqr --benchmark-sort=name
	$(BIN)/python -m benchmarks $(BENCH)

kernel: $(VENV)/has-test
	VENV=$(VENV) .ci/kernel $(ARCHITECTURES)

wheels:
	.ci/wheels $(ARCHITECTURES)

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

build/engine-%: $(HARNESS)
	mkdir -p build
	$(CHECKED) -fsanitize=$*,undefined csrc/*.c tests/c/test_engine.c -o $@

build/fuzz-stage: $(HARNESS)
	mkdir -p build
	$(CHECKED) -fsanitize=fuzzer,address,undefined csrc/*.c tests/c/judge.c tests/c/fuzz_stage.c -o $@
