#!/usr/bin/env bash
# Installs what `make test-platforms` runs: kube-apiserver, istiod with its agent and Envoy Gateway, built
# from their Go modules into .tools/bin, and the Debian packages that they need.
set -euo pipefail
cd "$(dirname "$0")/../.."
source scripts/setup/stamp.sh

# build FOLDER PACKAGE...: builds the packages with the go.mod in tests/peers/control-planes/FOLDER, and links
# the source of the first one's module at .tools/src/FOLDER, where the tests find its charts.
build() {
  local folder=tests/peers/control-planes/$1 stamp=.tools/stamps/$1 source=.tools/src/$1 inputs
  shift
  inputs=$(fingerprint "$folder"/go.{mod,sum})
  [[ -d $source ]] && is_current "$stamp" "$inputs" && return
  echo "setup: building ${*##*/} into .tools/bin (up to ten minutes the first time)"
  mkdir -p .tools/bin .tools/stamps .tools/src
  go_build "$folder" "$PWD/.tools/bin/" "$@"
  ln -sfn "$(go list -C "$folder" -f '{{.Module.Dir}}' "$1")" "$source"
  echo "$inputs" >"$stamp"
}

missing=()
for needed in curl:curl docker-registry:docker-registry etcd:etcd-server ip:iproute2 iptables:iptables skopeo:skopeo; do
  PATH=$PATH:/usr/sbin command -v "${needed%:*}" >/dev/null || missing+=("${needed#*:}")
done
[[ ${#missing[@]} -eq 0 ]] || scripts/setup/debian.sh "${missing[@]}"

# Helm and istiod both act on the version that the API server reports, which is set when it is linked.
version=$(sed -n 's/^.*k8s\.io\/kubernetes \(v[^ ]*\).*$/\1/p' tests/peers/control-planes/kubernetes/go.mod)
link_flags="-X k8s.io/component-base/version.gitVersion=$version" build kubernetes k8s.io/kubernetes/cmd/kube-apiserver
build envoy-gateway github.com/envoyproxy/gateway/cmd/envoy-gateway
build istio istio.io/istio/pilot/cmd/pilot-discovery istio.io/istio/pilot/cmd/pilot-agent
