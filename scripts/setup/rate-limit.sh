#!/usr/bin/env bash
# Builds Envoy's rate-limit service into .tools/bin/ratelimit, and links Redis beside it. It takes the Redis on the
# PATH, and otherwise installs Debian's package.
set -euo pipefail
cd "$(dirname "$0")/../.."
source scripts/setup/stamp.sh

folder=tests/peers/control-planes/rate-limit
stamp=.tools/stamps/rate-limit
inputs=$(fingerprint $folder/go.{mod,sum})
[[ -x .tools/bin/ratelimit && -x .tools/bin/redis-server ]] && is_current "$stamp" "$inputs" && exit 0

command -v redis-server >/dev/null || scripts/setup/debian.sh redis-server
mkdir -p .tools/bin .tools/stamps
ln -sf "$(command -v redis-server)" .tools/bin/redis-server
echo "setup: building Envoy's rate-limit service into .tools/bin"
go_build $folder "$PWD/.tools/bin/ratelimit" github.com/envoyproxy/ratelimit/src/service_cmd
echo "$inputs" >"$stamp"
