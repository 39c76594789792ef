# toolgate on an Istio ambient waypoint that serves only MCP servers: `mcp-waypoint` in `mcp-finance`.
# A request is for the MCPServer that has the name and namespace of the Service it is routed to.
# The waypoint needs TOOLGATE_SYNC_TOKEN, and callers must be kept from going round it: see
# docs/install-istio-waypoint.md.
# Stats need no setting: Istio keeps those that start with `wasm`, and ours are wasmcustom.toolgate.*.
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: toolgate
  namespace: mcp-finance
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: mcp-waypoint
  url: http://toolgate-policy-sync.toolgate-system.svc.cluster.local:9711/filter.wasm
  # Replace with the output of `policy-sync module --sha256`. No module matches this one.
  sha256: "0000000000000000000000000000000000000000000000000000000000000000"
  # Ahead of Istio's JWT and RBAC filters, so that they see only identity headers that we verified.
  phase: AUTHN
  # Fails closed, as FAIL_CLOSE does, and also restarts a crashed VM.
  failStrategy: FAIL_RELOAD
  vmConfig:
    env:
      # From the proxy's environment, so that the token is in no resource or config dump.
      - name: TOOLGATE_SYNC_TOKEN
        valueFrom: HOST
  pluginConfig:
    policySync:
      cluster: outbound|9710||toolgate-policy-sync.toolgate-system.svc.cluster.local
      authority: toolgate-policy-sync.toolgate-system.svc.cluster.local
    # No `namespaces`: everything is governed, so a request to a pod's address, whose cluster names
    # no Service, is refused.
    #
    # The listener that runs the filter sees no certificate. Istio passes the peer in filter state.
    peerIdentity: istio
    # The workloads whose X-MCP-* identity headers count, for servers in `header` mode. Unset, no
    # other pod's do. Never name a gateway that passes on its clients' headers unchecked.
    # trustedPeers: ["spiffe://cluster.local/ns/agents/sa/agent-runtime"]
    # True only together with the buffer patches below.
    buffered: true
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: toolgate
  namespace: mcp-finance
  annotations:
    # A waypoint has no cluster for a Service that it does not serve, unless asked.
    envoyfilter.istio.io/referenced-services: toolgate-system/toolgate-policy-sync.toolgate-system.svc.cluster.local
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: mcp-waypoint
  configPatches:
    # The buffer filter, right after ours, keeps even the headers of a refused call from the server.
    # Its 5 MiB is above our 4 MiB limit, so that our own 413 comes first.
    # Istio patches a waypoint as SIDECAR_INBOUND. It accepts the context WAYPOINT, and ignores it.
    #
    # Istio's name for our filter depends on its version, and only the patch that matches applies.
    # Istio 1.30 and later:
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          name: main_internal
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter:
                name: extensions.istio.io/trafficextension/mcp-finance.toolgate~istio-translated-wasmplugin
      patch:
        operation: INSERT_AFTER
        value:
          name: envoy.filters.http.buffer
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
            max_request_bytes: 5242880
    # Istio 1.28 and 1.29:
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          name: main_internal
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter:
                name: extensions.istio.io/wasmplugin/mcp-finance.toolgate
      patch:
        operation: INSERT_AFTER
        value:
          name: envoy.filters.http.buffer
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
            max_request_bytes: 5242880
    # The audit log: one JSON event a line on the proxy's standard output, beside any other log.
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          name: main_internal
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            access_log:
              - name: envoy.access_loggers.file
                filter:
                  extension_filter:
                    name: envoy.access_loggers.extension_filters.cel
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
                      expression: "'wasm.toolgate.audit' in filter_state"
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.access_loggers.file.v3.FileAccessLog
                  path: /dev/stdout
                  log_format:
                    text_format_source:
                      inline_string: "%FILTER_STATE(wasm.toolgate.audit:PLAIN)%\n"
