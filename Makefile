# `make VENV=folder ...` uses another environment; `make PYTHON=... setup` chooses its Python.
VENV ?= .venv
READY := $(VENV)/.ready
STUBS := $(VENV)/stubs

# One BLAS thread each keeps test workers and MPI ranks from fighting over cores, and makes timings
# those of one core.
RUN := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 scripts/python.sh "$(VENV)"

# The tests that lean most on DOLFINx, FFCx and PETSc, and so tell their versions apart.
QUICK := tests/fem/columns/test_default_solvers.py tests/fem/columns/test_petsc_options.py \
	tests/fem/columns/test_preconditioners.py tests/fem/rows/test_rows.py \
	tests/fem/test_forms_quadrature.py tests/fem/test_jit_cache.py tests/fem/test_point_sources.py \
	tests/lowrank/test_large_messages.py tests/project/test_release.py tests/results/files

.PHONY: setup demo test test-quick test-slow test-examples endurance lint bench accuracy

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

test-quick: setup
	$(RUN) -m pytest -m "not (slow or endurance)" $(QUICK) $(PYTEST_ARGS)

test-slow: setup
	$(RUN) -m pytest -n 2 --dist worksteal -m "slow and not (mpi or endurance)" $(PYTEST_ARGS)
	$(RUN) -m pytest -m "slow and mpi and not endurance" $(PYTEST_ARGS)

# The part of test-slow that runs the demos and the manual's scripts.
test-examples: setup
	$(RUN) -m pytest -n 2 -m slow tests/project/test_demos.py tests/project/test_docs.py

endurance: setup
	$(RUN) -m pytest -m endurance $(PYTEST_ARGS)

# mypy reads the annotations of this copy of NumPy: with those of 2.6 it takes over ten minutes, and
# not one. The tests run on the environment's own NumPy.
$(STUBS): $(READY)
	rm -rf "$@"
	$(RUN) -m pip install --quiet --disable-pip-version-check --no-deps --target "$@" "numpy<2.6"

lint: $(STUBS)
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	PYTHONPATH="$(STUBS)" $(RUN) -m mypy

bench: setup
	$(RUN) -m benchmarks.speed $(BENCH_ARGS)

accuracy: setup
	$(RUN) -m benchmarks.accuracy
