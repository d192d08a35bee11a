PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Two workers keep the cores busy, so threads of NumPy's own would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo picture test newest long stored validate lint wheel examples notebooks benchmark

demo: $(VENV)/.demo
	$(BIN)/python examples/demo.py

picture: $(VENV)/.demo
	$(BIN)/python examples/transition.py

test: $(VENV)/.dev
	$(PYTEST) -m "not study and not stored and not long"

# What another JAX could break: the rewrites of jaxprs, each kernel, each kind, and stored files.
newest: $(VENV)/.dev
	$(PYTEST) -m "not study and not long" tests/_jax tests/population/test_kernels.py \
		tests/contract/test_contract.py tests/storage

long: $(VENV)/.dev
	$(PYTEST) -m "long and not study"

stored: $(VENV)/.dev
	$(PYTEST) -m stored

validate: long
	$(PYTEST) -m study
	$(PYTEST) -m study tests/manual.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The main job, from a wheel in an empty environment outside the checkout.
wheel:
	empty=$$(mktemp -d) && trap 'rm -r "$$empty"' EXIT && $(PYTHON) -m venv "$$empty" && \
	cd "$$empty" && bin/pip wheel --quiet --no-deps "$(CURDIR)" && bin/pip install --quiet *.whl && \
	bin/jaxldf run ssep n_sites=10 n_particles=5 --s -0.2,0.2 --out ssep.npz && \
	bin/jaxldf show ssep.npz --csv && bin/jaxldf exact ssep n_sites=10 n_particles=5 --s -0.2,0.2

# The code in the README, the docs, the docstrings and the notebooks.
examples: $(VENV)/.dev
	$(PYTEST) -m "not study" --doctest-modules jaxldf tests/manual.py

# Stores fresh outputs in the notebooks.
notebooks: $(VENV)/.dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.demo
