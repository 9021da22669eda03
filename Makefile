PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint tutorials peers

demo: .venv/.base
	$(BIN)/trk demo

test: .venv/.dev
	$(BIN)/pytest -q

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs the notebooks again, and stores their outputs.
tutorials: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter-execute --inplace tutorials/*.ipynb

# Installs what the scripts in benchmarks/ need.
peers: .venv/.base
	$(BIN)/pip install -q -c constraints.txt -e ".[peers]"

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/.base
