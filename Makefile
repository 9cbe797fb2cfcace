PYTHON ?= python3
BIN := .venv/bin
LOWEST_PYTHON ?= python3.10
LOWEST ?= $(or $(TMPDIR),/tmp)/torchdeem-lowest
PYTEST := pytest -q --numprocesses=auto --maxprocesses=8 --dist=worksteal

.PHONY: demo docs test test-lowest lint

demo: .venv/installed
	$(BIN)/torchdeem demo

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST)

test-lowest: $(LOWEST)/installed
	OMP_NUM_THREADS=1 PYTHONPATH="$(CURDIR)" $(LOWEST)/bin/$(PYTEST)

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# Each "name>=version" of pyproject.toml is installed at exactly that version.
$(LOWEST)/installed: pyproject.toml
	$(LOWEST_PYTHON) -m venv $(LOWEST)
	grep -oE '[A-Za-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/lowest.txt --editable ".[dev]"
	touch $@
