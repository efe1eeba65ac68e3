# Each target sets up what it needs in $(VENV). Python 3.11 or later is required.
PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
BIN := $(VENV)/bin

.PHONY: demo test lint bench docs figures clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

# A process for each core. JOBS=0 runs the tests in one.
test: $(VENV)/has-test
	$(BIN)/python -m pytest --numprocesses=$(JOBS) --dist=loadfile

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# SUITES picks some, as in: make bench SUITES="speed search"
bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks $(SUITES)

docs: $(VENV)/has-docs
	$(BIN)/python -m sphinx --fresh-env --fail-on-warning --keep-going --quiet docs build/docs

figures: $(VENV)/has-plot
	$(BIN)/python docs/draw_figures.py
	$(BIN)/python -m benchmarks.questions

clean:
	rm -rf docs/reference build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
