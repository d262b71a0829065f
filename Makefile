# Each target makes the virtual environment and installs what it needs, once.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
# Many short processes import the same large libraries, so bytecode is worth keeping.
unexport PYTHONDONTWRITEBYTECODE
# The tests and the notebooks run one process per core, and the benchmark times one thread.
test docs refresh bench: export OMP_NUM_THREADS := 1
test docs refresh bench: export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lab docs refresh bench export lint

demo: $(VENV)/.has-base
	$(BIN)/cpr demo

test: $(VENV)/.has-tools
	$(BIN)/pytest -n auto --dist worksteal $(TEST_FLAGS)

lab: $(VENV)/.has-lab
	$(BIN)/jupyter lab nbs/index.ipynb

docs: $(VENV)/.has-tools
	$(BIN)/python docs/build.py $(DOCS_FLAGS)

refresh: $(VENV)/.has-tools
	$(BIN)/python docs/refresh.py $(PAGES)

bench: $(VENV)/.has-tools
	$(BIN)/python -c 'from cpr_nb.evaluation.benchmark import main; main("results/benchmark.csv")'

export: $(VENV)/.has-tools
	bash .ci/export

lint: $(VENV)/.has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/private.py
	bash .ci/export --check

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-tools: EXTRAS = [dev,docs,dask,bench,formats]
$(VENV)/.has-lab: EXTRAS = [lab,dev,dask,bench,formats]
$(VENV)/.has-base $(VENV)/.has-tools $(VENV)/.has-lab: settings.ini | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".$(EXTRAS)"
	touch $@
