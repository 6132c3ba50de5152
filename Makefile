# `make VENV=folder ...` uses another environment; `make PYTHON=... setup` chooses its Python.
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
READY := $(VENV)/.ready

# The wheel's mpiexec is in the environment. One BLAS thread each keeps test workers and MPI ranks
# from fighting over cores, and makes timings those of one core.
RUN := PATH="$(BIN):$$PATH" OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 \
	"$(BIN)/python"

.PHONY: setup demo test test-slow endurance lint bench accuracy

setup: $(READY)

$(READY): pyproject.toml constraints.txt scripts/setup.sh
	@rm -f "$@"
	PYTHON="$(PYTHON)" scripts/setup.sh "$(VENV)"
	@touch "$@"

demo: setup
	$(RUN) demos/burgers.py

# Ranks that share a core with other work wait for each other, so the MPI tests run alone.
test: setup
	$(RUN) -m pytest -n 2 --dist worksteal -m "not (mpi or slow or endurance)" $(PYTEST_ARGS)
	$(RUN) -m pytest -m "mpi and not (slow or endurance)" $(PYTEST_ARGS)

test-slow: setup
	$(RUN) -m pytest -n 2 --dist worksteal -m "slow and not (mpi or endurance)" $(PYTEST_ARGS)
	$(RUN) -m pytest -m "slow and mpi and not endurance" $(PYTEST_ARGS)

endurance: setup
	$(RUN) -m pytest -m endurance $(PYTEST_ARGS)

lint: setup
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

bench: setup
	$(RUN) -m benchmarks.speed $(BENCH_ARGS)

accuracy: setup
	$(RUN) -m benchmarks.accuracy
