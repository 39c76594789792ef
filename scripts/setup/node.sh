#!/usr/bin/env bash
# Installs the JavaScript test peers and eslint into tests/peers/node_modules,
# and links the Node.js release that they are pinned to at .tools/bin/node.
set -euo pipefail
cd "$(dirname "$0")/../.."
source scripts/setup/stamp.sh

peers=tests/peers
stamp=$peers/node_modules/toolgate.stamp
inputs=$(fingerprint scripts/setup/node.sh $peers/package.json $peers/package-lock.json $peers/.npmrc)
if [[ -x .tools/bin/node ]] && is_current "$stamp" "$inputs"; then
  exit 0
fi

require node "Node.js 20 or later"
require npm "npm"
echo "setup: installing the MCP test peers, eslint and their Node.js in $peers/node_modules"
# Only the `node` package may run an install script: that is how it fetches this platform's binary.
(cd $peers && npm ci --ignore-scripts --loglevel=error && npm rebuild node --loglevel=error)

mkdir -p .tools/bin
ln -sf ../../$peers/node_modules/node/bin/node .tools/bin/node
.tools/bin/node --version >/dev/null ||
  fail "the pinned Node.js was not installed: npm must be allowed to run the \`node\` package's install script"
echo "$inputs" >"$stamp"
