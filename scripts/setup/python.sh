#!/usr/bin/env bash
# Installs the official MCP SDK and the script linters into .tools/venv.
set -euo pipefail
cd "$(dirname "$0")/../.."
source scripts/setup/stamp.sh

venv=.tools/venv
stamp=$venv/toolgate.stamp
inputs=$(fingerprint scripts/setup/python.sh scripts/setup/requirements.txt)
if [[ -x $venv/bin/python ]] && is_current "$stamp" "$inputs"; then
  exit 0
fi

echo "setup: installing the Python MCP SDK, ruff, mypy and shellcheck in $venv"
[[ -x $venv/bin/python && -x $venv/bin/pip ]] || make_venv "$venv"
# --no-deps keeps anything unpinned out; `pip check` then proves that the list is complete.
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
  --no-deps --requirement scripts/setup/requirements.txt
problems=$("$venv/bin/python" -m pip check --disable-pip-version-check) || fail "$problems"
echo "$inputs" >"$stamp"
