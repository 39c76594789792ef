#!/usr/bin/env bash
# Runs cargo for a Wasm target, by whichever route this machine has: the standard library that rustup
# installed, or Debian's compiler, which builds it from source.
#   wasm-cargo.sh TARGET COMMAND [ARGUMENT...]
#   wasm-cargo.sh TARGET            only says, by its status, whether there is a route
# WASM_TARGET_DIR is where it builds.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
target=$1
shift

# What an outer cargo sets for a build script is meant for the native build.
unset RUSTC RUSTFLAGS CARGO_ENCODED_RUSTFLAGS RUSTC_WORKSPACE_WRAPPER CARGO_BUILD_TARGET CLIPPY_ARGS
flags="-C target-feature=+simd128"
options=(--locked --target "$target")
directory=${WASM_TARGET_DIR:-$root/target/wasm}

if [ -d "$(rustc --print target-libdir --target "$target")" ]; then
  directory+=/rustup
elif [ -x /usr/bin/cargo ] && [ -d /usr/lib/wasm32-wasi ] && [ -d "$(/usr/bin/rustc --print sysroot)/lib/rustlib/src/rust/library" ]; then
  directory+=/debian
  unset CARGO LD_LIBRARY_PATH RUSTUP_TOOLCHAIN
  # Cargo finds its subcommands in its own home first, unless that folder comes later in PATH.
  export PATH="/usr/bin:$PATH:${CARGO_HOME:-$HOME/.cargo}/bin" RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1
  options+=("-Zbuild-std=std,panic_abort")
  [ "$target" != wasm32-wasip1 ] || flags+=" -L /usr/lib/wasm32-wasi -C link-self-contained=no"
else
  [ $# -eq 0 ] || echo "The Rust target $target is missing. Run: rustup target add $target (or scripts/setup/wasm.sh)" >&2
  exit 1
fi
[ $# -gt 0 ] || exit 0

command=$1
shift
cd "$root"
exec env "CARGO_TARGET_$(echo "$target" | tr 'a-z-' 'A-Z_')_RUSTFLAGS=$flags" CARGO_TARGET_DIR="$directory" \
  cargo "$command" "${options[@]}" "$@"
