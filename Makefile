# Every target makes the virtual environment it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-long test-faults lint examples calibration flow bench bench-channels bench-clock bench-edges bench-evidence bench-first bench-loops bench-losses bench-methods bench-paths bench-peers compile-check compile-check-tpu docs install-check oldest-check releases-check

run: $(VENV)/has-plot
	$(BIN)/python -m experiments.hypersphere

test: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(TESTS)

test-long:
	$(MAKE) test TESTS="-m long"

test-faults: $(VENV)/has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python .ci/plant_faults.py

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: $(VENV)/has-plot
	$(BIN)/python -m experiments.classical

calibration: $(VENV)/has-plot
	$(BIN)/python -m experiments.benchmarks.calibration

bench-losses: $(VENV)/has-plot
	$(BIN)/python -m experiments.benchmarks.losses

flow: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.flow

bench: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.speed

bench-edges: $(VENV)/has-plot
	$(BIN)/python -m experiments.benchmarks.edges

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

bench-channels: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.channels

bench-clock: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.clock

bench-peers: $(VENV)/has-bench
	$(BIN)/python -m experiments.peers --unseen-everyday
	$(BIN)/python -m experiments.peers --unseen
	$(BIN)/python -m experiments.peers --everyday
	$(BIN)/python -m experiments.peers
	$(BIN)/python -m experiments.peers --float32 --powers 20
	$(BIN)/python -m experiments.benchmarks.rare_events

bench-methods: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks.ablation

# Each compiler takes gigabytes, so it has an environment of its own. Neither gets a network.
COMPILE_CHECK = bin/python -m experiments.benchmarks.compile_check $(if $(SHORT),--short)

compile-check:
	$(MAKE) VENV=.venv-gpu .venv-gpu/has-gpu-compiler
	unshare -rn .venv-gpu/$(COMPILE_CHECK) a100

compile-check-tpu:
	$(MAKE) VENV=.venv-tpu .venv-tpu/has-tpu-compiler
	TPU_SKIP_MDS_QUERY=1 unshare -rn .venv-tpu/$(COMPILE_CHECK) v5e

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict
	OPENBLAS_NUM_THREADS=1 $(BIN)/python .ci/run_code_blocks.py jaxmc README.md docs/*.md

install-check:
	PYTHON=$(PYTHON) bash .ci/check_install

oldest-check:
	PYTHON=$(PYTHON) bash .ci/check_versions oldest

releases-check:
	PYTHON=$(PYTHON) bash .ci/check_versions releases

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
