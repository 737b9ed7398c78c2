PYTHON ?= python3
BIN := .venv/bin
TESTBED := $(BIN)/python -m tests.testbed
PYTEST := $(BIN)/pytest -q
UI := operator/ui
NPM := PATH="$(CURDIR)/$(BIN):$$PATH" npm --prefix $(UI) --loglevel=error
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# The tests start Python thousands of times.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help run test test-fast test-control-plane test-slow test-oldest coverage lint format generate lock cluster cluster-down demo bench soak fuzz dist

help: ## List these commands
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-18s %s\n", $$1, $$2 }' Makefile

run: .venv/.cli ## Run the example without a cluster
	$(BIN)/kubedag start examples/sales-report/dag.yaml

test: .venv/.dev $(UI)/node_modules ## Run the checks, also on the test cluster
	$(TESTBED) test

test-fast: lint ## Run the checks that need no build of Kubernetes
	$(PYTEST) -n 2 -m "not cluster and not envtest and not slow"

test-control-plane: .venv/.dev ## Test the control plane against an API server with no node
	$(PYTEST) -n 2 -m envtest

test-slow: cluster ## Run the tests that are too slow for `make test`
	$(PYTEST) -m slow

test-oldest: .venv/.dev $(UI)/node_modules ## Replace the test cluster with the oldest promised Kubernetes, and test on it
	KUBEDAG_TEST_OLDEST=1 $(TESTBED) cluster

COVERED := operator/kubedag/controllers operator/kubedag/server runner-image/kubedag_runner/pod
coverage: .venv/.dev ## Print the control plane's coverage by tests that need no node
	$(PYTEST) -n 2 -m "not cluster" tests/controllers tests/server tests/pod \
		$(addprefix --cov=,$(COVERED)) --cov-branch --cov-report=term-missing:skip-covered
	@for folder in $(COVERED); do \
		printf '%s: ' $$folder; \
		$(BIN)/coverage report --include="$$folder/*" --format=total --fail-under=85 || exit; \
	done

lint: .venv/.dev $(UI)/node_modules ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m kubedag.server.app > $(UI)/node_modules/openapi.json
	$(NPM) run check

format: .venv/.dev $(UI)/node_modules ## Format the code
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format --quiet .
	$(NPM) run format

generate: .venv/.cli ## Write the CRDs from the models
	$(BIN)/python -m kubedag.resources.crds .

COMPILE := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --generate-hashes \
	--no-header --no-annotate pyproject.toml
lock: .venv/.dev ## Pin the dependencies of pyproject.toml in locks/
	$(COMPILE) --all-extras --group dev -o locks/dev.txt
	$(COMPILE) --extra server -c locks/dev.txt -o locks/server.txt
	$(COMPILE) -c locks/dev.txt -o locks/cli.txt
	$(subst pyproject.toml,--group node,$(COMPILE)) -c locks/dev.txt -o locks/node.txt
	echo kubernetes | $(COMPILE) -c locks/dev.txt --excludes - -o locks/runner.txt

cluster: .venv/.dev ## Start the test cluster, or bring it up to this checkout
	$(TESTBED) up

cluster-down: .venv/.cli ## Remove the test cluster
	$(TESTBED) down

demo: cluster ## Run the example on the test cluster
	$(TESTBED) demo

bench: .venv/.dev ## Measure speed and memory against baselines. ONLY=word picks some
	$(BIN)/python -m tests.bench $(ONLY)

$(UI)/node_modules: $(UI)/package-lock.json | .venv/.dev
	$(NPM) ci --ignore-scripts
	@touch $@

fuzz: .venv/.dev ## Fuzz the parsers at length. EXAMPLES=N and SEED=N set how long and with what
	FUZZ_EXAMPLES=$(or $(EXAMPLES),3000) $(PYTEST) -n 2 --hypothesis-seed=$(or $(SEED),1) \
		tests/fuzz tests/values/test_values_stay_data.py

soak: .venv/.dev ## Run 300 runs while every part is killed. SEEDS="1 2 3" repeats it
	$(BIN)/python -m tests.cluster.soak $(or $(SEEDS),1)

VERSION = $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' runner-image/kubedag_runner/__init__.py)
dist: .venv/.dev ## Build the wheel and the chart into dist/. Needs helm
	$(BIN)/python -m build --wheel --outdir dist
	helm package charts/kubedag --version $(VERSION) --app-version $(VERSION) --destination dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kubedag needs Python 3.11 or later. Name one with PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/.cli: locks/cli.txt pyproject.toml | $(BIN)/python
	$(PIP) --require-hashes -r $<
	$(PIP) --no-deps --editable .
	@touch $@

# With uv, since pip takes minutes over this many.
.venv/.dev: locks/dev.txt pyproject.toml | $(BIN)/python
	sed -n '/^uv==/,/[^\\]$$/p' $< | $(PIP) --require-hashes -r /dev/stdin
	$(BIN)/uv pip install --quiet --python $(BIN)/python --require-hashes -r $<
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --editable .
	@touch $@
