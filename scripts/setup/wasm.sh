#!/usr/bin/env bash
# Makes sure that Rust can build for a Wasm target (default wasm32-wasip1): through rustup where that
# works, and otherwise from Debian's packages.
set -euo pipefail
wasm_cargo=$(dirname "$0")/../wasm-cargo.sh
target=${1:-wasm32-wasip1}

if ! command -v cargo >/dev/null; then
  echo "Rust 1.95 or later is needed: https://rustup.rs" >&2
  exit 1
fi
"$wasm_cargo" "$target" && exit 0

echo "Adding the Rust target $target with rustup"
if command -v rustup >/dev/null; then
  limit=()
  if command -v timeout >/dev/null; then limit=(timeout 45); fi
  RUSTUP_MAX_RETRIES=0 "${limit[@]}" rustup target add "$target" && exit 0
fi

echo "rustup could not add it, so installing Debian's Rust compiler with its sources"
"$(dirname "$0")/debian.sh" rustc-web cargo-web rust-web-src rust-web-llvm rust-web-clippy lld-22 wasi-libc
"$wasm_cargo" "$target"
