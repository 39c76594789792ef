#!/usr/bin/env bash
# Checks the layering that docs/concepts/architecture.md describes: what each crate may depend on, and that no
# modules import each other in a ring.
set -euo pipefail
cd "$(dirname "$0")/.."
status=0

# forbid CRATE DEPENDENCY...: fails if the crate needs any of these to build, directly or not.
forbid() {
  local crate=$1 tree dependency
  shift
  tree=$(cargo tree --locked --package "$crate" --edges normal,build --prefix none)
  for dependency in "$@"; do
    if grep -q "^$dependency v" <<<"$tree"; then
      echo "$crate must not depend on $dependency. To see why it does: cargo tree -p $crate -i $dependency" >&2
      status=1
    fi
  done
}

echo "lint: dependencies between layers"
network=(tokio hyper axum reqwest kube)
forbid toolgate-policy "${network[@]}" toolgate-resources toolgate-filter policy-sync
forbid toolgate-resources "${network[@]}" toolgate-filter policy-sync
forbid toolgate-filter "${network[@]}" toolgate-resources policy-sync
forbid toolgate-access "${network[@]}" toolgate-portal policy-sync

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
