PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint wheel bench sweep

run: .venv/installed
	$(BIN)/mejax fit nhanes "hdl ~ me(sqrt(fiber1), sqrt(fiber2)) + age + sex"
	$(BIN)/mejax simulate cox --reps 200 --methods naive,cs

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/installed-dev
	bash .ci/check-wheel $(abspath $(BIN))/python

bench: .venv/installed-dev
	$(BIN)/python benchmarks/speed.py

sweep: .venv/installed-dev
	cd tests && ../$(BIN)/python -m sweep

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ .venv/installed
