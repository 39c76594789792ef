#!/usr/bin/env bash
# Installs the clients and servers that only `make test-interop` needs, under .tools/interop.
set -euo pipefail
cd "$(dirname "$0")/../.."
source scripts/setup/stamp.sh

from=tests/peers/interop
to=$PWD/.tools/interop
inputs=$(fingerprint scripts/setup/interop.sh $from/package*.json $from/requirements.txt $from/go-client/*)
if is_current "$to/stamp" "$inputs"; then
  exit 0
fi

require npm "npm"
require go "Go 1.26 or later"
echo "setup: installing the Inspector, FastMCP, the Go SDK's client and a stdio bridge in .tools/interop"
mkdir -p "$to"
cp $from/package*.json tests/peers/.npmrc "$to"
(cd "$to" && npm ci --ignore-scripts --loglevel=error)
make_venv "$to/venv"
# --no-deps keeps anything unpinned out; `pip check` then proves that the list is complete.
"$to/venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
  --no-deps --requirement=$from/requirements.txt
problems=$("$to/venv/bin/python" -m pip check --disable-pip-version-check) || fail "$problems"
CGO_ENABLED=0 go build -C $from/go-client -buildvcs=false -gcflags=all='-dwarf=false -l' -o "$to/go-client" .
echo "$inputs" >"$to/stamp"
