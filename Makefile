PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test quick lint wheel bench sweep

run: .venv/installed
	$(BIN)/mejax fit nhanes "hdl ~ me(sqrt(fiber1), sqrt(fiber2)) + age + sex"
	$(BIN)/mejax simulate cox --reps 200 --methods naive,cs

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# A part of the tests that touches every package, in about two minutes on two cores.
QUICK := tests/engine/test_estimate.py tests/engine/test_guards.py \
	tests/study/test_simulate.py tests/compiler/test_native.py tests/fitting/test_glm.py \
	tests/fitting/test_every_path.py tests/methods/test_corrections.py tests/measurement \
	tests/formula/test_reading.py tests/cli tests/laws tests/tracing tests/io \
	tests/test_rows.py

quick: .venv/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(QUICK)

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
