#!/usr/bin/env bash
# Packs a release under dist/: the programs, the module with its checksum, the chart, the Envoy
# set-ups, the examples and the manual. Prints the archive's path last.
# PROFILE=dev packs a quick build, for testing the packing itself.
set -euo pipefail
cd "$(dirname "$0")/.."
profile=${PROFILE:-release}
cargo build --locked --profile "$profile" -p toolgate -p policy-sync -p toolgate-portal
built=${CARGO_TARGET_DIR:-target}/${profile/#dev/debug}

version=$("$built/toolgate" --version | cut -d ' ' -f 2)
name=toolgate-$version-$(rustc --print host-tuple)
rm -rf "dist/$name"
mkdir -p "dist/$name/bin"
cp "$built/toolgate" "$built/policy-sync" "$built/toolgate-portal" "dist/$name/bin/"
echo "$("$built/policy-sync" module --output "dist/$name/filter.wasm" --sha256)  filter.wasm" >"dist/$name/filter.wasm.sha256"
tar -cf - --exclude __pycache__ LICENSE README.md chart docs envoy examples | tar -xf - -C "dist/$name"
tar -czf "dist/$name.tar.gz" -C dist "$name"
rm -r "dist/$name"
echo "dist/$name.tar.gz"
