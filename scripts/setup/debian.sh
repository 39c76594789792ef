#!/usr/bin/env bash
# Installs the Debian packages named, for what cannot live under .tools/.
set -euo pipefail
if ! command -v apt-get >/dev/null; then
  echo "This is not a Debian system. Install the equivalents of: $*" >&2
  exit 1
fi
as_root=(env DEBIAN_FRONTEND=noninteractive)
[ "$(id -u)" -eq 0 ] || as_root=(sudo "${as_root[@]}")
echo "Installing Debian packages: $*"
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -qq --yes --no-install-recommends "$@" >/dev/null
