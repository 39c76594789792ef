#!/usr/bin/env bash
# Lints every shell, Python, JavaScript and Go file in git. Runs all the linters, and fails if any did.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup/python.sh --lint
scripts/setup/node.sh

bin=.tools/venv/bin
status=0

# lint LABEL COMMAND...: runs the command on the files named on standard input, one a line.
lint() {
  echo "lint: $1"
  shift
  sort -u | tr '\n' '\0' | xargs -0 -r "$@"
}

shell_scripts() {
  git ls-files '*.sh' .ci/run
  git grep -lE '^#!.*[/ ](ba)?sh$' -- ':(exclude)*.*' || true
}

shell_scripts | lint shellcheck $bin/shellcheck --external-sources || status=1
git ls-files '*.py' | lint "ruff check" $bin/ruff check --quiet || status=1
git ls-files '*.py' | lint "ruff format" $bin/ruff format --check --quiet || status=1
# A folder at a time, because two examples may each have a server.py.
git ls-files 'examples/*.py' 'tests/peers/*.py' | sed 's|/[^/]*$||' |
  lint mypy -n 1 $bin/mypy --strict --no-error-summary --cache-dir .tools/mypy-cache || status=1
git ls-files '*.js' '*.mjs' |
  lint eslint .tools/bin/node tests/peers/node_modules/eslint/bin/eslint.js \
    --config tests/peers/eslint.config.mjs --max-warnings 0 || status=1
echo "lint: gofmt, go vet"
gofmt -d tests/peers/apiserver tests/peers/interop/go-client || status=1
# With the flags of setup/cluster.sh, so that what it compiled serves here too.
(cd tests/peers/apiserver && CGO_ENABLED=0 go vet -gcflags=all='-dwarf=false -l' ./...) || status=1
(cd tests/peers/interop/go-client && CGO_ENABLED=0 go vet -gcflags=all='-dwarf=false -l' .) || status=1
exit $status
