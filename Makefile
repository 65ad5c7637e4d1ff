# Every target sets up the virtual environment that it needs: Python 3.11+ and make are enough.
# Another interpreter, without the pinned versions:
#   make test PYTHON=python3.13 VENV=.venv-3.13 CONSTRAINTS=
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
WORKERS ?= 2

# For work that both compiles and runs for long.
SOME_OPTIMISATION := --xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false \
	--xla_cpu_parallel_codegen_split_count=1
# Compiling is a tenth quicker if it notes no source lines, and glibc keeps the memory that it frees.
QUICKLY := JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0 JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS=0 \
	MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1073741824 MALLOC_TOP_PAD_=67108864

BIN := $(VENV)/bin
PYTEST := $(QUICKLY) $(BIN)/python -m pytest --numprocesses $(WORKERS)
INSTALL := bash .ci/install $(VENV) $(if $(CONSTRAINTS),--constraint $(CONSTRAINTS)) --editable
# Packages are installed without bytecode, which the first import then writes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo paper figures test test-slow lint docs examples bench accuracy clean

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /make \1: /p' Makefile

demo: $(VENV)/has-core ## Design, simulate, fit and plot the paper's second example
	$(BIN)/fgp demo

paper: $(VENV)/has-core ## Compute the paper's experiments, then make figures
	$(BIN)/python -m experiments.paper
	@$(MAKE) --no-print-directory figures

figures: $(VENV)/has-core ## Redraw the figures and tables from stored results; PDF=1 adds PDFs
	$(BIN)/python -m paper_figures $(if $(PDF),--pdf)
	$(BIN)/python -m experiments.paper.tables

test: $(VENV)/has-test ## Run the tests; TESTS= chooses some
	$(PYTEST) --dist loadfile $(TESTS)

test-slow: $(VENV)/has-test ## Run the long tests, such as each kind of model with each use
	$(PYTEST) --dist loadfile -m "slow and not optimised"
	XLA_FLAGS="$${XLA_FLAGS-$(SOME_OPTIMISATION)}" $(PYTEST) --dist worksteal -m optimised

docs: $(VENV)/has-docs ## Build the manual in site/
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

examples: $(VENV)/has-docs ## Run the examples in the README and the manual; UPDATE=1 rewrites their output
	$(QUICKLY) WORKERS=$(WORKERS) $(BIN)/python docs/run_examples.py $(if $(UPDATE),--update)

bench: $(VENV)/has-bench ## Measure speed and memory beside the peers; run nothing else meanwhile
	$(BIN)/python -m experiments.speed.fitting
	$(BIN)/python -m experiments.speed.batched_fits
	$(BIN)/python -m experiments.designs.speed
	$(BIN)/python -m experiments.speed.waiting
	$(BIN)/python -m experiments.speed.many_runs
	$(BIN)/python -m experiments.speed.many_runs million
	$(BIN)/python -m experiments.speed.studies
	$(BIN)/python -m experiments.accuracy.histories size peer
	$(BIN)/python -m experiments.accuracy.records 100000 1000000
	$(BIN)/python -m experiments.accuracy.low_fidelity

accuracy: $(VENV)/has-core ## Measure the errors of models and searches; DATA=folder adds the public data
	$(BIN)/python -m experiments.accuracy.table $(DATA)
	$(BIN)/python -m experiments.accuracy.histories dynamics unseen hard
	$(BIN)/python -m experiments.accuracy.records $(if $(DATA),$(DATA)/histories)
	$(BIN)/python -m experiments.accuracy.calibration
	$(BIN)/python -m experiments.optimization.limits
	$(BIN)/python -m experiments.optimization.failure

lint: $(VENV)/has-lint ## Check style, types and the order of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean: ## Remove what the other targets leave, but for the virtual environment
	rm -rf build dist site fgp-demo .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

# Each stamp is written last, so a step that was interrupted is done again.
$(VENV)/has-pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit(sys.argv[1])' \
		'fgp_jax needs Python 3.11 or later; name one, as in: make demo PYTHON=python3.11'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/has-core: pyproject.toml $(CONSTRAINTS) | $(VENV)/has-pip
	$(INSTALL) .
	@touch $@

# has-NAME installs the extra NAME of pyproject.toml.
$(VENV)/has-%: pyproject.toml $(CONSTRAINTS) | $(VENV)/has-pip
	$(INSTALL) '.[$*]'
	@touch $@
