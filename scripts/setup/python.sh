#!/usr/bin/env bash
# Installs the official MCP SDK into .tools/venv. With --lint, installs the linters there too.
set -euo pipefail
cd "$(dirname "$0")/../.."
source scripts/setup/stamp.sh

venv=.tools/venv
lists=(scripts/setup/requirements.txt)
stamp=$venv/sdk.stamp
what="the Python MCP SDK"
if [[ ${1:-} == --lint ]]; then
  lists+=(scripts/setup/requirements-lint.txt)
  stamp=$venv/lint.stamp
  what="ruff, mypy, shellcheck and cargo-deny"
fi
inputs=$(fingerprint scripts/setup/python.sh "${lists[@]}")
if [[ -x $venv/bin/python ]] && is_current "$stamp" "$inputs"; then
  exit 0
fi

echo "setup: installing $what in $venv"
[[ -x $venv/bin/python && -x $venv/bin/pip ]] || make_venv "$venv"
# --no-deps keeps anything unpinned out; `pip check` then proves that the list is complete.
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
  --no-deps "${lists[@]/#/--requirement=}"
problems=$("$venv/bin/python" -m pip check --disable-pip-version-check) || fail "$problems"
echo "$inputs" >"$stamp"
