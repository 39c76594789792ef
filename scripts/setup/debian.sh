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
# Set-up scripts can run at the same time, and `apt-get update` never waits for its own lock. So they take turns
# by a lock on this file. The timeout covers an install that something else has started.
exec 9<"$0"
flock 9
"${as_root[@]}" apt-get update -qq 9<&-
"${as_root[@]}" apt-get -o DPkg::Lock::Timeout=600 install -qq --yes --no-install-recommends "$@" >/dev/null 9<&-
