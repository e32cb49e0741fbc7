SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

# x86_64 or arm64, for `make lambdas`, `make dist` and `sam build`.
ARCH ?= x86_64
ROUNDS ?= 20
SEED ?= 1

.PHONY: help demo demo-stack demo-page demo-meaning test test-newest test-upgrade test-released-source test-without-aws test-stack chaos bench lint up down build lambdas sam-build dist

help: ## List these commands
	@grep -E '^[a-z-]+:.*## ' Makefile | sed -E 's/:.*## /\t/' | expand -t 22

demo: build ## Tell the whole story with the functions running in the freshet process
	@infra/local/demo

demo-stack: build sam-build ## Tell it again on template.yaml, deployed to a local emulator
	@infra/local/demo --stack

demo-page: build ## After `make demo`, serve a search page for its products
	@infra/local/demo-page

demo-meaning: build ## Search by meaning, with a real model on this machine's CPU
	@infra/local/demo-meaning

test: ## Run the unit, property and end-to-end tests
	@infra/local/test default
	@infra/local/test elasticsearch

test-newest: ## Run the tests that depend on a server's version or extensions, on Postgres 18, OpenSearch 3 and Elasticsearch 9
	@infra/local/test newest-elasticsearch
	@infra/local/test newest

test-upgrade: ## Open what each release stored
	@infra/local/test upgrade

test-released-source: ## Compile each release's source against today's crates
	@for commit in $$(infra/local/released list); do infra/local/released compile "$$commit"; done

test-without-aws: ## Install the command without AWS, and check what it refuses
	@infra/local/services install build-essential
	@infra/local/without-aws

test-stack: lambdas ## Test the functions deployed to a local emulator
	@left_out=; infra/local/released is-in-history || left_out='--skip from_the_release'; \
	[ -z "$$left_out" ] || echo "Left out: updating the last release's stack, which this clone's history lacks"; \
	infra/local/test stack -- $$left_out

chaos: ## Run everything at once under faults: ROUNDS rounds from SEED
	@CHAOS_ROUNDS=$(ROUNDS) CHAOS_SEED=$(SEED) infra/local/test chaos --no-capture

bench: build dist ## Measure beside the peers; ARGS go to tests/bench
	@infra/local/bench $(ARGS)

lint: ## Check formatting, lints, dependencies and the template
	@infra/local/lint

up: ## Start the local services, and print the variables to export
	@infra/local/services up ministack

down: ## Stop them
	@infra/local/services down

build: ## Build the freshet command into target/debug
	@infra/local/services install build-essential
	@cargo build --workspace --bin freshet --bin freshet-stand-ins

lambdas: ## Build the functions into target/lambda
	@infra/local/package lambdas $(ARCH)

sam-build: ## Run `sam build`, with the SAM CLI that the project installs
	@infra/local/package sam $(ARCH)

# `sam build` asks for each function by its name in template.yaml, as in build-BatchIndexer. The first builds them all.
build-PublicSearchApi: build-SearchApi ;
build-%: lambdas
	@folder=$$(sed -E 's/(.)([A-Z])/\1-\2/g' <<<'$*' | tr '[:upper:]' '[:lower:]'); \
	cp "target/lambda/$$folder/bootstrap" "$(ARTIFACTS_DIR)/"

dist: ## Build the function zips and an archive of the command into dist
	@infra/local/package dist $(ARCH)
