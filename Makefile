# Needs only Python 3.11 or later. To choose one: make demo PYTHON=python3.12
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# One BLAS thread each, since the two workers already fill two cores.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

.PHONY: demo test test-quick lint hooks docs

demo: $(VENV)/installed
	$(BIN)/geodisagg run sample_data/study.toml -o out

test: $(VENV)/installed-test
	$(PYTEST)

test-quick: $(VENV)/installed-test
	$(PYTEST) -m "not slow"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	rm -rf docs/_build/html
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet --doctree-dir docs/_build/doctrees docs docs/_build/html
	@echo Open docs/_build/html/index.html

hooks: $(VENV)/installed-dev
	$(BIN)/pre-commit install

# The empty files below record what is installed, and go stale when pyproject.toml changes.
$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable .
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[$*]'
	@touch $@ $(VENV)/installed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "geodisagg needs Python 3.11 or later, but $(PYTHON) is $$($(PYTHON) -V 2>/dev/null || echo missing)."; \
	  echo "Install a newer Python and name it, as in: make demo PYTHON=python3.12"; \
	  exit 1; } >&2
	$(PYTHON) -m venv $(VENV)
