SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

# x86_64 or arm64, for `make lambdas`, `make dist` and `sam build`.
ARCH ?= x86_64
ROUNDS ?= 20
SEED ?= 1

# The tests that rest on how a search engine answers.
ON_EACH_ENGINE = any_value:: first_minutes::each_beginning first_minutes::the_command related::terms filters::a_filter \
	safety::adopted::it_finds safety::engines::indices_replicate safety::promotion::an_index_template safety::rows::a_query_over \
	safety::rows::json_and_numbers safety::writes::a_refusal safety::writes::a_write_alias safety::writes::doctor_names \
	refresh::it_promotes refresh::nothing_is_written refresh::refusals verify::it_finds

# The tests that rest on Postgres's catalog, planner, triggers, locks or way of printing values.
ON_EACH_POSTGRES = any_key::a_key any_table::each_type any_table::a_view related::random changes::the_hosts_writes_reach \
	formats::a_stored stored_hashes:: popularity::the_merged popularity::a_locked_row reprocess::a_new_term \
	migrations::columns::values_that migrations::relations::partitions migrations::partitions::an_empty \
	migrations::triggers::a_function migrations::triggers::own_functions migrations::triggers::triggers_that_are_dropped \
	safety::rows::a_document safety::rows::a_row_that_postgres safety::triggers::a_truncate safety::triggers::an_update_of \
	safety::triggers::every_job safety::triggers::single_writes safety::waiting::a_slow_read

.PHONY: help demo demo-stack test test-newest test-upgrade test-stack chaos bench lint up down build lambdas sam-build dist

help: ## List these commands
	@grep -E '^[a-z-]+:.*## ' Makefile | sed -E 's/:.*## /\t/' | expand -t 14

demo: build ## Tell the whole story with the functions running in the freshet process
	@infra/local/demo

demo-stack: build sam-build ## Tell it again on template.yaml, deployed to a local emulator
	@infra/local/demo --stack

test: ## Run the unit, property and end-to-end tests
	@infra/local/services install time
	@variables=$$(infra/local/services up postgres pgbouncer redis redis-cluster elasticsearch alembic chromium nginx); eval "$$variables"; \
	cargo test --workspace --lib --bin freshet --test e2e -- --skip deployed:: --skip chaos:: --skip openverse_rows:: --skip upgrade:: \
		--skip sam_local:: --skip ::chinook:: --skip ::extensions:: --skip ::replication:: --skip ::across_versions::; \
	FRESHET_TEST_ENGINE=elasticsearch cargo test --workspace --test e2e -- $(ON_EACH_ENGINE) --skip ::extensions::

test-newest: ## Run the tests that depend on a server's version or extensions, on Postgres 18, OpenSearch 3 and Elasticsearch 9
	@variables=$$(infra/local/services up postgres-newest opensearch-newest elasticsearch-newest); eval "$$variables"; \
	DATABASE_URL=$$FRESHET_TEST_NEWEST_DATABASE_URL FRESHET_TEST_ELASTICSEARCH_URL=$$FRESHET_TEST_NEWEST_ELASTICSEARCH_URL \
	FRESHET_TEST_ENGINE=elasticsearch cargo test --workspace --test e2e -- any_value:: filters::a_filter refresh::it_promotes verify::it_finds \
		--skip points_and_shapes; \
	DATABASE_URL=$$FRESHET_TEST_NEWEST_DATABASE_URL ELASTICSEARCH_URL=$$FRESHET_TEST_NEWEST_ENGINE_URL \
	FRESHET_TEST_POSTGRES_PROGRAMS=$$FRESHET_TEST_NEWEST_POSTGRES_PROGRAMS cargo test --workspace --test e2e -- \
		$(ON_EACH_POSTGRES) $(ON_EACH_ENGINE) search::the_routes search::both_ways ::replication:: ::across_versions:: pgsync::old_spellings

test-upgrade: ## Open what each release stored, and compile its source against today's crates
	@variables=$$(infra/local/services up); eval "$$variables"; \
	for commit in $$(infra/local/released list); do \
		released=$$(infra/local/released debug "$$commit"); export "FRESHET_TEST_COMMAND_$$commit=$$released"; \
	done; \
	cargo test --workspace --test e2e -- upgrade::
	@for commit in $$(infra/local/released list); do infra/local/released compile "$$commit"; done

test-stack: lambdas ## Test the functions deployed to a local emulator
	@variables=$$(infra/local/services up ministack sam); eval "$$variables"; \
	left_out=; infra/local/released is-in-history || left_out='--skip from_the_release'; \
	[ -z "$$left_out" ] || echo "Left out: updating the last release's stack, which this clone's history lacks"; \
	cargo test --workspace --test e2e -- deployed:: sam_local:: $$left_out --test-threads 1

chaos: ## Run everything at once under faults: ROUNDS rounds from SEED
	@CHAOS_ROUNDS=$(ROUNDS) CHAOS_SEED=$(SEED) cargo test --workspace --test e2e -- chaos:: --nocapture --test-threads 1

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
build-%: lambdas
	@folder=$$(sed -E 's/(.)([A-Z])/\1-\2/g' <<<'$*' | tr '[:upper:]' '[:lower:]'); \
	cp "target/lambda/$$folder/bootstrap" "$(ARTIFACTS_DIR)/"

dist: ## Build the function zips and an archive of the command into dist
	@infra/local/package dist $(ARCH)
