PYTHON ?= python3
VENV ?= .venv
# Set it empty to take the newest versions that pyproject.toml allows.
CONSTRAINTS ?= constraints.txt
WORKERS ?= 5
# For `make chirpstack-test`.
CHIRPSTACK ?=
CHIRPSTACK_BROKER ?=
# What `make bench` compares with. Without git's history, it is nothing.
RELEASE ?= $(shell git rev-parse --quiet --verify --short d0c26cf 2>/dev/null)
RELEASED = $(RELEASE:%=build/bench-%/bin/hopweave)

BIN := $(VENV)/bin
HOPWEAVE := $(BIN)/hopweave
PROTOC := $(BIN)/python -m grpc_tools.protoc -Iproto proto/hopweave/v1/*.proto
UNPINNED_ON_INTEL_MACS := argon2-cffi-bindings|cryptography|llvmlite|numba|numpy

.PHONY: help install demo test chaos chirpstack-test lint proto check-proto check-wheel bench constraints

help: ## List the targets
	@grep -h '^[a-z-]*:.*##' $(MAKEFILE_LIST) | sed 's/:.*## /\t/' | expand -t 14

install: $(VENV)/.lab ## Install into a virtual environment

demo: install ## Run a small scenario through the real services
	$(HOPWEAVE) demo

# Most slow tests wait on traffic in real time, so there are more workers than cores. Those marked
# `alone` keep both cores busy, and start their services in the ordinary way.
test: $(VENV)/.test ## Run the tests
	$(BIN)/pytest -q -n $(WORKERS) --dist loadgroup --preload -m "not alone"
	$(BIN)/pytest -q -m alone

chaos: $(VENV)/.test ## Search a thousand random sequences of faults for a lost packet
	HOPWEAVE_CHAOS_SEEDS=1000 $(BIN)/pytest -q -n 2 tests/chaos -k random_faults

chirpstack-test: $(VENV)/.test ## Play both regions into a ChirpStack: set CHIRPSTACK=HOST:PORT and CHIRPSTACK_BROKER=URL
	CHIRPSTACK='$(CHIRPSTACK)' CHIRPSTACK_BROKER='$(CHIRPSTACK_BROKER)' $(BIN)/pytest -v -rP tests/outputs/real_chirpstack.py

lint: $(VENV)/.dev ## Run ruff, mypy and the import rules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

proto: $(VENV)/.dev ## Generate the code of proto/
	$(PROTOC) --python_out=core --pyi_out=core

check-proto: $(VENV)/.dev ## Lint proto/, and check it against the generated code and the last release
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against proto/released.binpb
	rm -rf build/proto && mkdir -p build/proto
	$(PROTOC) --python_out=build/proto --pyi_out=build/proto
	diff -r -x __init__.py -x __pycache__ build/proto/hopweave/v1 core/hopweave/v1

check-wheel: $(VENV)/.dev ## Install a built wheel outside the checkout, and run its demo
	PIP_CONSTRAINT=$(abspath $(CONSTRAINTS)) .ci/check-wheel $(BIN)/python

bench: $(VENV)/.bench $(RELEASED) ## Measure speed, in turn with the last release
	$(HOPWEAVE) bench $(addprefix --against ,$(RELEASED))

build/bench-%/bin/hopweave: | $(BIN)/pip
	$(BIN)/python -m venv build/bench-$*
	build/bench-$*/bin/pip install -q $(addprefix -c ,$(CONSTRAINTS)) 'hopweave[bench] @ git+file://localhost$(CURDIR)@$*'

constraints: ## Pin the newest versions that pyproject.toml allows
	$(MAKE) VENV=build/pins CONSTRAINTS= build/pins/.dev build/pins/.bench
	{ grep '^#' constraints.txt; build/pins/bin/pip freeze --exclude-editable; } \
	  | sed -E '/^($(UNPINNED_ON_INTEL_MACS))==/s/$$/; sys_platform != "darwin" or platform_machine != "x86_64"/' \
	  > build/constraints.txt
	mv build/constraints.txt constraints.txt && rm -rf build/pins

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Hopweave needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra.
$(addprefix $(VENV)/.,lab test dev bench): $(VENV)/.%: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	@$(BIN)/python deploy/install_checkout.py $* $(CONSTRAINTS)
	@touch $@

-include deploy/lab.mk
