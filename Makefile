PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs benchmark

demo: $(VENV)/installed
	$(BIN)/python -m case_studies.cantilever

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/installed-test $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python -m case_studies.benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
