#!/usr/bin/env bash
# Links prometheus and promtool into .tools/bin, for the monitoring tests. It takes those on the PATH, and
# otherwise installs Debian's package.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

[[ -x .tools/bin/prometheus && -x .tools/bin/promtool ]] && exit 0
if ! command -v prometheus >/dev/null || ! command -v promtool >/dev/null; then
  scripts/setup/debian.sh prometheus
  echo "Debian may have started Prometheus as a service. The tests do not need it: systemctl disable --now prometheus"
fi
mkdir -p .tools/bin
for program in prometheus promtool; do
  ln -sf "$(command -v "$program")" ".tools/bin/$program"
done
