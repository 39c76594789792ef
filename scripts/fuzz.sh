#!/usr/bin/env bash
# Runs each fuzz target, or those named, for some seconds, one on each core:  fuzz.sh [SECONDS [TARGET...]]
# The code under test has no unsafe blocks, so no sanitizer is used, and stable Rust will do.
set -euo pipefail
cd "$(dirname "$0")/.."
seconds=${1:-180}
version=0.13.2
export PATH="$PWD/.tools/cargo-fuzz-$version/bin:$PATH"
if [ ! -x ".tools/cargo-fuzz-$version/bin/cargo-fuzz" ]; then
  echo "setup: building cargo-fuzz $version"
  CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --debug --root ".tools/cargo-fuzz-$version" --version "$version" cargo-fuzz
fi

# Built first, or the runs would wait for each other's lock on the build folder.
cargo fuzz build --sanitizer none --codegen-units 16
targets=$(if [ $# -gt 1 ]; then printf '%s\n' "${@:2}"; else cargo fuzz list; fi)
for target in $targets; do
  mkdir -p "fuzz/corpus/$target"
done
xargs -P "$(nproc)" -I {} cargo fuzz run --sanitizer none --codegen-units 16 {} fuzz/corpus/{} fuzz/seeds/{} -- \
  -max_total_time="$seconds" -dict=fuzz/words.dict -timeout=5 -verbosity=0 -print_final_stats=1 <<<"$targets"
