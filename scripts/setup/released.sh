#!/usr/bin/env bash
# Builds a released commit into .tools/released/COMMIT, with its chart and set-ups, for the tests of upgrades.
set -euo pipefail
cd "$(dirname "$0")/../.."
commit=${1:?usage: released.sh COMMIT}
folder=.tools/released/$commit
[[ -x $folder/bin/policy-sync ]] && exit 0

echo "setup: building the release $commit in $folder"
rm -rf "$folder" && mkdir -p "$folder/bin"
# The files get the present time, or Cargo would take what it built from today's sources for current.
git archive "$commit" | tar --touch -xf - -C "$folder"
# A copy of our own build folder spares building the same libraries again.
[[ ! -d target ]] || cp -a target "$folder/target"
(cd "$folder" && CARGO_TARGET_DIR=target cargo build --locked --workspace --bin policy-sync --bin toolgate --bin toolgate-portal)
cp "$folder"/target/debug/{toolgate,toolgate-portal,policy-sync} "$folder/bin/"
rm -rf "$folder/target"
