PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint fuzz

$(VENV)/.runtime: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.development: $(VENV)/.runtime
	$(BIN)/pip install --quiet -e '.[test,lint,dask]'
	touch $@

demo: $(VENV)/.runtime
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/overlay-agent sim home --peers 300 --out out/demo

test: $(VENV)/.development
	$(BIN)/pytest -n 2 -m 'not lab'
	$(BIN)/pytest -n 4 --dist loadscope -m lab

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

fuzz: $(VENV)/.development
	$(BIN)/python -m tests.fuzz.run --seconds 30
