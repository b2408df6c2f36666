PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder
TESTS ?= not slow
INSTALL := $(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable

.PHONY: demo test test-slow gpu lint docs figures wheel paper bench clean

demo: $(VENV)/.base
	$(BIN)/lattice-jax design src/lattice_jax/examples/band_inclination.toml --out out/demo

test: $(VENV)/.test
	$(PYTEST) -m "$(TESTS)"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

# A GPU machine often has a JAX of its own and no network, so that JAX is used if it is there.
gpu:
	@if $(PYTHON) -c 'import jax, jaxtyping, lazy_loader, optax, threadpoolctl' 2>/dev/null; then \
	  PYTHONPATH=src$${PYTHONPATH:+:$$PYTHONPATH} $(PYTHON) benchmarks/gpu.py $(JOBS); \
	else \
	  $(MAKE) $(VENV)/$(if $(shell command -v nvidia-smi),.cuda,.base) && \
	  $(BIN)/python benchmarks/gpu.py $(JOBS); \
	fi

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/site

figures: $(VENV)/.test
	UPDATE_FIGURES=1 $(BIN)/python -m pytest -n 2 -m slow tests/test_docs.py -k snippets

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel:
	bash .ci/check-wheel $(PYTHON)

paper: $(VENV)/.base
	$(BIN)/python experiments/paper/run_all.py

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run_all.py

clean:
	rm -rf $(VENV) out build dist

$(VENV)/pyvenv.cfg:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lattice_jax needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) .
	touch $@

# Each of these installs the extra of its name.
$(addprefix $(VENV)/.,test dev bench cuda): $(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) ".[$*]"
	touch $@ $(VENV)/.base $(if $(filter dev bench,$*),$(VENV)/.test)
