VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
KERNELS := setup.py $(shell find pmpframe plugins -name '*.pyx' -o -name '*.px[di]' -o -name '*.[ch]')

# The install compiles no bytecode, so without a cache every process would compile SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-sanitized check bench pictures

demo: $(VENV)/.demo
	$(BIN)/pmpframe gallery --solve

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m slow

# It builds a copy, so the kernels in this checkout stay as they are.
test-sanitized: $(VENV)/.dev
	$(BIN)/python .ci/sanitized.py

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/library.py

# ASSET asks for far more than its solver needs. A missed target does not stop the rest.
bench: $(VENV)/.dev build/yapss/.ready
	$(PIP) --no-deps asset-asrl
	for name in accuracy honesty paper linear_solvers states scaling phases spellings data outside column sampled script applying control race; do \
		$(BIN)/python benchmarks/$$name.py || missed="$$missed $$name"; \
	done; \
	$(BIN)/python benchmarks/race.py --large && build/yapss/bin/python benchmarks/hard_race.py || exit; \
	test -z "$$missed" || { echo "Missed a target, or failed:$$missed"; exit 1; }

pictures: $(VENV)/.dev
	$(BIN)/python docs/pictures.py

# YAPSS needs an older CasADi than the rest may have.
build/yapss/.ready: pyproject.toml $(KERNELS)
	$(PYTHON) -m venv build/yapss
	build/yapss/bin/python -m pip install --quiet --editable . "yapss~=0.2.3"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml $(KERNELS) | $(BIN)/python
	$(PIP) --editable .
	touch $@

# The kernels are built while all else installs, since neither job fills two cores.
$(VENV)/.dev: pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/python .ci/requirements.py > $(VENV)/requirements.txt
	$(PIP) --requirement $(VENV)/requirements.txt & others=$$!; \
	$(PIP) --no-deps --editable .; built=$$?; wait $$others && exit $$built
	touch $@
