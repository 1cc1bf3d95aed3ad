PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest test-newest test-windows lint fuzz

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

# Each dependency at the lowest version that pyproject.toml allows. tests/promises is left out, since it
# runs the first release, whose `run` fails with the lowest click. So are the long virtual runs, which use
# the libraries no differently from the short ones.
LONG_RUNS := $(addprefix tests/,sims/test_simulation.py sims/test_recovery.py sims/test_explanations.py \
	sims/test_closed_worlds.py overlay_agent/link/test_rates.py)
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -n '/sys_platform/d; /^dependencies = /,/^]/s/.*"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/pip install --quiet -r $(VENV)-lowest/pins.txt -e '.[test,dask]'
	$(VENV)-lowest/bin/pytest -n 2 -m 'not lab' $(addprefix --ignore ,tests/promises $(LONG_RUNS))

# A smoke test on the newest Python of conda-forge. It needs micromamba.
test-newest:
	micromamba create --yes --quiet --prefix $(abspath $(VENV))-newest --channel conda-forge python pip
	$(VENV)-newest/bin/python --version
	$(VENV)-newest/bin/python -m pip install --quiet -e . pytest pytest-trio
	$(VENV)-newest/bin/python -m pytest tests/test_manual.py tests/test_examples.py

$(VENV)-windows/.ready: pyproject.toml tests/windows/set_up.sh tests/windows/wine_gaps/* | $(VENV)/.development
	bash tests/windows/set_up.sh $(abspath $(VENV))-windows $(BIN)/pip
	touch $@

# Windows's Python under Wine, in network namespaces. It needs root, Debian and micromamba.
test-windows: $(VENV)/.development $(VENV)-windows/.ready
	WINDOWS_FOLDER=$(abspath $(VENV))-windows $(BIN)/pytest -m wine tests/windows

# The lab is for Linux alone.
MYPY_ELSEWHERE := $(BIN)/mypy --exclude sims/lab/ --follow-imports silent

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(MYPY_ELSEWHERE) --platform win32 --cache-dir .mypy_cache/win32
	$(MYPY_ELSEWHERE) --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

fuzz: $(VENV)/.development
	$(BIN)/python -m tests.fuzz.run --seconds 30
