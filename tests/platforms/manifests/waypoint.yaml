# Stock Envoy lacks this filter of Istio's, and would reject the listener that has it.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: {name: stock-envoy, namespace: mcp-finance}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: mcp-waypoint}]
  configPatches:
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter: {name: envoy.filters.network.http_connection_manager, subFilter: {name: waypoint_upstream_peer_metadata}}
      patch: {operation: REMOVE}
