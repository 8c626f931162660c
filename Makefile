# Every target makes the virtual environment it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint examples calibration flow bench bench-evidence bench-first bench-loops bench-methods bench-paths bench-peers compile-check docs install-check oldest-check

run: $(VENV)/has-plot
	$(BIN)/python -m experiments.hypersphere

test: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/has-plot
	$(BIN)/python -m experiments.classical

calibration: $(VENV)/has-plot
	$(BIN)/python -m experiments.benchmarks.calibration

flow: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.flow

bench: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.speed

bench-evidence: $(VENV)/has-plot
	$(BIN)/python -m experiments.benchmarks.evidence
	$(BIN)/python -m experiments.benchmarks.evidence --held-out

bench-first: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.first_call

bench-loops: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.training
	$(BIN)/python -m experiments.benchmarks.training.fits

bench-paths: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.speed --paths

bench-peers: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.peers
	$(BIN)/python -m experiments.benchmarks.peers --float32
	$(BIN)/python -m experiments.benchmarks.peers --unseen
	$(BIN)/python -m experiments.benchmarks.rare_events

bench-methods: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.ablation

# The compilers take 7 GB, so they have an environment of their own. Neither gets a network.
COMPILERS := .venv-compilers
compile-check:
	$(MAKE) VENV=$(COMPILERS) $(COMPILERS)/has-compilers
	$(MAKE) --jobs 2 --keep-going --output-sync compile-for-a100 compile-for-v5e

compile-for-%:
	TPU_SKIP_MDS_QUERY=1 unshare -rn $(COMPILERS)/bin/python -m experiments.benchmarks.compile_check $* $(if $(SHORT),--short)

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict
	$(BIN)/python .ci/run_code_blocks.py README.md docs/*.md

install-check:
	PYTHON=$(PYTHON) bash .ci/check_install

oldest-check:
	PYTHON=$(PYTHON) bash .ci/check_oldest

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
