#!/usr/bin/env bash
# Runs the tests that need real control planes, one at a time. Each gets network, mount and process
# namespaces of its own, so it can reach nothing else and leaves nothing running. It needs root.
#   test-platforms.sh [FILTER]    runs only the tests whose names contain FILTER
set -euo pipefail
cd "$(dirname "$0")/.."
cargo build --locked --workspace
tests=$(cargo test --locked --workspace --test platforms --no-run --message-format json-render-diagnostics |
  grep -o '"executable":"[^"]*/platforms-[^"]*"' | cut -d '"' -f 4)
names=$("$tests" --ignored --list "${1:-}" | sed -n 's/: test$//p')
if [[ -z $names ]]; then
  echo "No test's name contains ${1:-}" >&2
  exit 1
fi

as_root=(env "PATH=$PATH:/usr/sbin")
[[ $(id -u) -eq 0 ]] || as_root=(sudo --preserve-env "${as_root[@]}")
failed=()
for name in $names; do
  "${as_root[@]}" "TOOLGATE_OWN_NAMESPACES=$name" unshare --net --mount --pid --fork --kill-child --mount-proc \
    "$tests" --ignored --exact --nocapture "$name" || failed+=("$name")
done
if [[ ${#failed[@]} -gt 0 ]]; then
  echo "Failed: ${failed[*]}" >&2
  exit 1
fi
