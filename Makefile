PYTHON ?= python3
VENV ?= .venv
TESTS ?=
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test crossing lint docs notebooks mutants lowest environment

demo: $(VENV)/.package
	$(BIN)/hetmodel demo

test: environment
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(TESTS)

# Every cell of the crossing test, of which `make test` runs a sample.
crossing: environment
	CROSSING=all $(BIN)/python -m pytest -q -n 2 tests/crossing

lint: environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: environment
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m mkdocs build
	@echo "To read it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site"

notebooks: environment
	$(BIN)/python benchmarks/upkeep/notebooks.py

mutants: environment
	$(BIN)/python benchmarks/upkeep/mutants.py

# With the oldest release of each direct dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) benchmarks/upkeep/lowest.py --pins > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --disable-pip-version-check -r .venv-lowest/pins.txt .
	.venv-lowest/bin/python benchmarks/upkeep/lowest.py

environment: $(VENV)/.tests

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hetmodel needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing hetmodel into $(VENV); this takes a minute or two."
	$(INSTALL) -e .
	@touch $@

$(VENV)/.tests: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing hetmodel and its test tools into $(VENV); this takes a minute or two."
	$(INSTALL) -e '.[test]'
	@touch $@ $(VENV)/.package
