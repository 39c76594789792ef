# An index over cargo and scripts/. Each task installs what it lacks, under .tools/ where it can.
.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: help demo build test test-wasm test-oldest-envoy test-install lint crds bench soak fuzz dist wasm-target peers

help: ## List the tasks
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-18s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

demo: wasm-target ## Watch Envoy allow a call, refuse another, and refuse a revoked session
	@scripts/setup/envoy.sh
	@scripts/setup/python.sh
	cargo build --locked --workspace
	.tools/venv/bin/python examples/payments/demo.py --toolgate target/debug/toolgate

build: wasm-target ## Build target/release/toolgate and policy-sync, and fetch .tools/bin/envoy
	@scripts/setup/envoy.sh
	cargo build --locked --release -p toolgate -p policy-sync

test: wasm-target peers test-wasm ## Run the tests: natively, on wasm32, and through real Envoy
	cargo build --locked --workspace
	cargo test --locked --workspace

test-wasm: ## Run only the evaluator's tests on wasm32
	scripts/test-wasm.sh

test-oldest-envoy: wasm-target peers ## Run the tests against the oldest Envoy supported
	@scripts/setup/envoy.sh 1.36.2
	cargo build --locked --workspace
	TOOLGATE_ENVOY=$(CURDIR)/.tools/bin/envoy-1.36.2 cargo test --locked --workspace

lint: wasm-target peers ## Check formatting and lints, for every language here
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	scripts/wasm-cargo.sh wasm32-wasip1 clippy -p toolgate-filter -- -D warnings
	scripts/lint-scripts.sh

crds: wasm-target ## Write chart/crds/ from the Rust types
	cargo build --locked --workspace
	target/debug/policy-sync crds --output chart/crds

wasm-target:
	@scripts/setup/wasm.sh

peers:
	@scripts/setup/envoy.sh
	@scripts/setup/python.sh
	@scripts/setup/node.sh
	@scripts/setup/cluster.sh
