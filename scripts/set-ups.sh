#!/usr/bin/env bash
# Writes the platforms' set-ups in envoy/ from the chart, for those who apply manifests by hand.
#   set-ups.sh [FOLDER]    writes them there instead
set -euo pipefail
cd "$(dirname "$0")/.."
out=${1:-envoy}
unset KUBECONFIG

# render FILE TEMPLATE WHAT PROXIES
render() {
  cat >"$out/$1.yaml" <<END
# $3
# \`make set-ups\` generates this from the chart, which is the easier way to install it. To apply it by hand,
# see "Without Helm's help" in docs/tasks/install.md.
END
  .tools/bin/helm template toolgate chart --namespace toolgate-system --show-only "templates/$2.yaml" \
    --set token.existingSecret=toolgate-token,tls.enabled=false --set-json "proxies=[$4]" \
    --set module.url=http://toolgate-policy-sync.toolgate-system.svc.cluster.local:9711/filter.wasm \
    --set-string "module.sha256=$(printf '%064d' 0)" | sed '/^# Source: /d' | cat --squeeze-blank >>"$out/$1.yaml"
}

gateway='"name": "mcp", "namespace": "gateways", "objectName": "toolgate"'
istio="{\"kind\": \"istio-gateway\", $gateway}"
envoy_gateway="{\"kind\": \"envoy-gateway\", $gateway, \"listeners\": [\"https\"]}"
render istio-gateway istio "toolgate on the Istio Gateway gateways/mcp." "$istio"
render istio-sidecar istio "toolgate in the Istio sidecars of the MCPServer mcp-finance/payments." \
  '{"kind": "istio-sidecar", "name": "payments", "namespace": "mcp-finance", "selector": {"app": "payments"}}'
render istio-waypoint istio "toolgate on the Istio waypoint mcp-finance/mcp-waypoint." \
  '{"kind": "istio-waypoint", "name": "mcp-waypoint", "namespace": "mcp-finance", "objectName": "toolgate",
    "settings": {"excludeNamespaces": []}}'
render envoy-gateway envoy-gateway "toolgate on the listener https of the Envoy Gateway gateways/mcp." "$envoy_gateway"
render admission-policies admission-policies \
  "What tenants may not create beside either gateway, where the servers are in the namespaces mcp-*." \
  "$istio, {\"kind\": \"envoy-gateway\", \"name\": \"other\", \"namespace\": \"gateways\"}"
