#!/usr/bin/env bash
# Runs the evaluator's tests on wasm32, under wasm-bindgen-test and Node.js.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup/wasm.sh wasm32-unknown-unknown
scripts/setup/node.sh

# The runner must be of the same version as the library.
version=$(sed -n '/^name = "wasm-bindgen"$/{n;s/version = "\(.*\)"/\1/p;}' Cargo.lock)
folder=$PWD/.tools/wasm-bindgen-$version
if [ ! -x "$folder/bin/wasm-bindgen-test-runner" ]; then
  echo "setup: building wasm-bindgen-test-runner $version"
  CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --debug --root "$folder" \
    --version "$version" --bin wasm-bindgen-test-runner wasm-bindgen-cli 2>&1 | { grep -v "to your PATH" || true; }
fi

PATH="$PWD/.tools/bin:$PATH" CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_RUNNER="$folder/bin/wasm-bindgen-test-runner" \
  scripts/wasm-cargo.sh wasm32-unknown-unknown test -p toolgate-policy
