#!/usr/bin/env bash
# Checks the floors that docs/concepts/architecture.md describes: what each crate may depend on, and that no
# modules import each other in a ring.
set -euo pipefail
cd "$(dirname "$0")/.."
status=0

declare -A floor=(
  [toolgate-policy]=0
  [toolgate-mcp]=1 [toolgate-identity]=1 [toolgate-resources]=1
  [toolgate-access]=2 [toolgate-service]=2 [toolgate-filter]=2
  [policy-sync]=3 [toolgate-portal]=3 [toolgate-doctor]=3
  [toolgate]=4
)
network="tokio hyper axum reqwest kube"
# What a crate must not use although its floor would allow it.
declare -A banned=(
  [toolgate-policy]=$network
  [toolgate-mcp]="$network proxy-wasm"
  [toolgate-identity]=$network
  [toolgate-resources]=$network
  [toolgate-access]=$network
  [toolgate-filter]="$network toolgate-resources"
  [policy-sync]=toolgate-filter
  [toolgate-portal]=toolgate-filter
)

refuse() {
  echo "$1 must not depend on $2. To see why it does: cargo tree -p $1 -i $2" >&2
  status=1
}

echo "lint: floors"
for manifest in $(git ls-files '*/Cargo.toml' ':!tests' ':!bench' ':!fuzz' ':!scripts'); do
  crate=$(sed -n '0,/^name = /s/^name = "\(.*\)"/\1/p' "$manifest")
  if [ -z "${floor[$crate]:-}" ]; then
    echo "$crate has no floor. Give it one in $0, and in docs/concepts/architecture.md." >&2
    status=1
    continue
  fi
  # All that the crate needs to build, directly or not. The first line is the crate itself.
  tree=$(cargo tree --locked --package "$crate" --edges normal,build --prefix none | sed 1d | cut -d ' ' -f 1 | sort -u)
  for dependency in $tree; do
    if [ "${floor[$dependency]:--1}" -ge "${floor[$crate]}" ] || [[ " ${banned[$crate]:-} " == *" $dependency "* ]]; then
      refuse "$crate" "$dependency"
    fi
  done
done

echo "lint: the demo's build, which leaves out Kubernetes"
tree=$(cargo tree --locked --package toolgate --no-default-features --edges normal,build --prefix none)
if grep -E '^(kube|k8s-openapi|rmcp|toolgate-filter) v' <<<"$tree" >&2; then
  echo "The demo must not need these, or it takes minutes longer to build." >&2
  status=1
fi

echo "lint: rings of modules"
git ls-files -z '*/src/lib.rs' '*/src/*main.rs' |
  xargs -0 cargo run --quiet --locked --package module-rings -- || status=1
exit $status
