#!/usr/bin/env bash
# Builds .tools/bin/cel-oracle, which the tests compare conditions with, and links the CEL specification's
# module as .tools/src/cel-spec. Does nothing when they are current.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

tools=$PWD/.tools
stamp=$tools/stamps/cel-oracle
sources=$(cat tests/apiserver/{go.mod,go.sum,cel-oracle/*.go} scripts/setup/cel.sh | cksum)
[[ -x $tools/bin/cel-oracle && -d $tools/src/cel-spec && -f $stamp && $(<"$stamp") == "$sources" ]] && exit 0
if ! command -v go >/dev/null; then
  echo "The reference for conditions is built with Go 1.26 or later, which is missing." >&2
  exit 1
fi
echo "Building cel-oracle into .tools/bin"
mkdir -p "$tools"/{bin,src,stamps}
# These are the flags of cluster.sh, so the packages that it compiled are used again.
CGO_ENABLED=0 GOGC=400 go build -C tests/apiserver -buildvcs=false \
  -gcflags=all='-dwarf=false -l' -ldflags='-s -w' -o "$tools/bin/" ./cel-oracle
ln -sfn "$(go list -C tests/apiserver -m -f '{{.Dir}}' cel.dev/expr)" "$tools/src/cel-spec"
echo "$sources" >"$stamp"
