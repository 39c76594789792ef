# toolgate on an Istio ingress gateway: the Gateway `mcp` in the namespace `gateways`.
# A request is for the MCPServer that has the name and namespace of the Service it is routed to.
# The gateway's pods need TOOLGATE_SYNC_TOKEN: see docs/install-istio-gateway.md.
# Stats need no setting: Istio keeps those that start with `wasm`, and ours are wasmcustom.toolgate.*.
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: toolgate
  namespace: gateways
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: mcp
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
    # Destinations in these namespaces are governed, and refused if they have no MCPServer. The
    # filter leaves all others alone. Without this setting everything is governed.
    namespaces: ["mcp-*"]
    # The peers whose X-MCP-* identity headers count, for servers in `header` mode. Unset, only
    # loopback's do. Never name a load balancer that passes on its clients' headers.
    # trustedPeers: ["10.20.0.0/24"]
    # Lets a resumed TLS session keep its identity. Remove this if any listener of the gateway admits
    # client certificates that it cannot verify.
    peerIdentity: listener
    # True only together with the buffer patches below.
    buffered: true
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: toolgate
  namespace: gateways
  annotations:
    # Keeps policy-sync's cluster where istiod sends a gateway only those that it routes to.
    envoyfilter.istio.io/referenced-services: toolgate-system/toolgate-policy-sync.toolgate-system.svc.cluster.local
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: mcp
  configPatches:
    # The buffer filter, right after ours, keeps even the headers of a refused call from the server.
    # Its 5 MiB is above our 4 MiB limit, so that our own 413 comes first.
    # It holds every request of this gateway, governed or not, which breaks WebSockets, streaming
    # gRPC and larger uploads. The install page says how to exempt a host.
    #
    # Istio's name for our filter depends on its version, and only the patch that matches applies.
    # Istio 1.30 and later:
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter:
                name: extensions.istio.io/trafficextension/gateways.toolgate~istio-translated-wasmplugin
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
        context: GATEWAY
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter:
                name: extensions.istio.io/wasmplugin/gateways.toolgate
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
        context: GATEWAY
        listener:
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
