#!/usr/bin/env bash
# Builds the module that Envoy loads, and writes it to the file named.
set -euo pipefail
messages=$("$(dirname "$0")/wasm-cargo.sh" wasm32-wasip1 rustc -p toolgate-filter --lib --crate-type cdylib \
  --profile wasm --message-format json-render-diagnostics)
cp "$(grep -o '"[^"]*/toolgate_filter\.wasm"' <<<"$messages" | tail -n 1 | tr -d '"')" "$1"
