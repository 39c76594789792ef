#!/usr/bin/env bash
# Builds .tools/bin/cel-oracle, which the tests compare conditions with, and links the CEL specification's
# module as .tools/src/cel-spec. Does nothing when they are current.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
source scripts/setup/stamp.sh

tools=$PWD/.tools
stamp=$tools/stamps/cel-oracle
sources=$(fingerprint tests/peers/apiserver/{go.mod,go.sum,cel-oracle/*.go} scripts/setup/cel.sh)
[[ -x $tools/bin/cel-oracle && -d $tools/src/cel-spec ]] && is_current "$stamp" "$sources" && exit 0
echo "Building cel-oracle into .tools/bin"
mkdir -p "$tools"/{bin,src,stamps}
go_build tests/peers/apiserver "$tools/bin/" ./cel-oracle
ln -sfn "$(go list -C tests/peers/apiserver -m -f '{{.Dir}}' cel.dev/expr)" "$tools/src/cel-spec"
echo "$sources" >"$stamp"
