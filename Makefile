PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOCK := requirements-dev.lock
PYTEST_FLAGS ?= -n 2

.PHONY: demo test test-lowest lock docs notebooks

demo: $(VENV)/installed
	$(BIN)/python examples/demo.py out

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q $(PYTEST_FLAGS)

# The tests, on the lowest version of each dependency that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) .ci/lowest.py > build/lowest/versions.txt
	build/lowest/bin/pip install --quiet --no-compile --requirement build/lowest/versions.txt --editable .
	build/lowest/bin/pytest -q $(PYTEST_FLAGS)

# Moves the lock to the newest versions. Unlike `pip freeze`, `pip list` never prints an address.
lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet --no-compile --editable ".[dev]"
	echo "# The versions that make test installs. make lock writes this file." > build/lock/versions.txt
	build/lock/bin/pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools >> build/lock/versions.txt
	mv build/lock/versions.txt $(LOCK)
	rm -rf build/lock

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/installed
	mkdir -p out/notebooks
	for lesson in examples/[0-9]*.py; do \
		$(BIN)/jupytext --quiet --output out/notebooks/$$(basename $$lesson .py).ipynb $$lesson; \
	done

$(VENV)/installed: pyproject.toml $(LOCK)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint $(LOCK) --editable ".[dev]"
	touch $@
