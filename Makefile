PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test docs notebooks

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py out

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/installed
	mkdir -p out/notebooks
	for lesson in examples/[0-9]*.py; do \
		$(BIN)/jupytext --quiet --output out/notebooks/$$(basename $$lesson .py).ipynb $$lesson; \
	done

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
