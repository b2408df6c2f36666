PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs figures wheel paper bench clean

demo: .venv/.ready
	$(BIN)/lattice-jax design src/lattice_jax/examples/band_inclination.toml --out out/demo

test: .venv/.ready
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-slow: .venv/.ready
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

docs: .venv/.ready
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/site

figures: .venv/.ready
	UPDATE_FIGURES=1 $(BIN)/python -m pytest -n 2 -m slow tests/test_docs.py -k snippets

lint: .venv/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/.ready
	bash .ci/check-wheel

paper: .venv/.ready
	$(BIN)/python experiments/paper/run_all.py

bench: .venv/.bench
	$(BIN)/python benchmarks/run_all.py

clean:
	rm -rf .venv out build dist

.venv/.ready: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lattice_jax needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

.venv/.bench: .venv/.ready
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	touch $@
