# Every target sets up what it needs; scripts/setup.sh explains POLYDG_VENV, POLYDG_PETSC and PYTHON.
POLYDG_VENV ?= .venv
RANKS ?= 2
BIN = $(POLYDG_VENV)/bin
# An environment that was built from source has its own launcher.
MPIEXEC ?= $$(PATH="$(BIN):$$PATH" command -v mpiexec)
CASE = inputs/brain/brain.input
RESULTS = results/brain

export POLYDG_VENV
export OPENBLAS_NUM_THREADS ?= 1
# Leave for Open MPI to run as root, and on more ranks than cores (version 4, then 5).
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

.PHONY: help setup run test verify bench clean

help:
	@echo 'make setup   create $(POLYDG_VENV), with MPI and PETSc'
	@echo 'make run     solve $(CASE) on $(RANKS) ranks (RANKS=n)'
	@echo 'make test    check style and types, and run the tests'
	@echo 'make verify  run the long studies'
	@echo 'make bench   install the peers, and time them beside polydg (ARGS=--help)'
	@echo 'make clean   remove caches, build products and the result of make run'

setup:
	@scripts/setup.sh

run: setup
	"$(MPIEXEC)" -n $(RANKS) "$(BIN)/polydg" run $(CASE) --out $(RESULTS)
	@echo "Open $$(ls $(RESULTS)/solution.*vtu) in ParaView, or draw it: $(BIN)/polydg plot $(RESULTS)"

test: setup
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/pytest" -n 2 $(ARGS)

verify: setup
	"$(BIN)/pytest" -m verify $(ARGS)

bench: setup
	@scripts/bench/peers/setup.sh
	"$(BIN)/python" scripts/bench/run.py $(ARGS)

clean:
	rm -rf build dist $(RESULTS) .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name '.venv*' -prune -o -name __pycache__ -prune -exec rm -rf {} +
