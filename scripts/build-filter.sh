#!/usr/bin/env bash
# Builds the module that Envoy loads, and writes it to the file named.
# TOOLGATE_FILTER_PROFILE is the Cargo profile to build it with. The default, wasm, is the optimized one.
set -euo pipefail

# `make demo` installs the Wasm target while the native build is already running, and names the process here.
while [ -n "${TOOLGATE_WASM_SETUP_PID:-}" ] && kill -0 "$TOOLGATE_WASM_SETUP_PID" 2>/dev/null; do
  sleep 0.5
done

messages=$("$(dirname "$0")/wasm-cargo.sh" wasm32-wasip1 rustc -p toolgate-filter --lib --crate-type cdylib \
  --profile "${TOOLGATE_FILTER_PROFILE:-wasm}" --message-format json-render-diagnostics)
cp "$(grep -o '"[^"]*/toolgate_filter\.wasm"' <<<"$messages" | tail -n 1 | tr -d '"')" "$1"
