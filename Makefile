PYTHON ?= python3
CONFIG ?= aida.yaml
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PASSED := $(if $(REPLICATES),--replicates $(REPLICATES)) $(if $(JOBS),--jobs $(JOBS))

.PHONY: run install test test-slow lint docs bench paper

run: .venv/installed
	$(BIN)/simstudy run "$(CONFIG)" $(PASSED) $(ARGS)

paper: .venv/installed
	$(BIN)/simstudy paper $(POPULATION:%=--population %) $(ONLY:%=--only %) $(PASSED) $(ARGS)

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/pytest -n auto --dist loadfile -m "not slow" $(ARGS)

test-slow: .venv/installed-dev
	$(BIN)/pytest -n auto -m slow $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	$(BIN)/python -m zensical build --clean --strict $(ARGS)

bench: .venv/installed-dev
	benchmarks/install_r.sh
	$(BIN)/python -m benchmarks $(ARGS)

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[files,forest]"
	touch $@

.venv/installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/installed
