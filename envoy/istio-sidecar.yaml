# toolgate in the Istio sidecars of the MCPServer mcp-finance/payments.
# `make set-ups` generates this from the chart, which is the easier way to install it. To apply it by hand,
# see "Without Helm's help" in docs/tasks/install.md.
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: toolgate-payments
  namespace: "mcp-finance"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: istio-sidecar
  annotations:
    argocd.argoproj.io/sync-wave: "2"
spec:
  workloadSelector:
    labels:
      app: payments
  # Applied after other EnvoyFilters, so that none of their filters comes between toolgate and its neighbours.
  priority: 1000
  configPatches:
    # A cluster of our own for policy-sync, which no Sidecar resource can take away.
    - applyTo: CLUSTER
      match: {context: SIDECAR_OUTBOUND}
      patch:
        operation: ADD
        value:
          name: "toolgate/toolgate-policy-sync.toolgate-system.svc.cluster.local"
          type: STRICT_DNS
          dns_lookup_family: V4_PREFERRED
          connect_timeout: 2s
          load_assignment:
            cluster_name: "toolgate/toolgate-policy-sync.toolgate-system.svc.cluster.local"
            endpoints:
              - lb_endpoints:
                  - endpoint:
                      address:
                        socket_address: {address: toolgate-policy-sync.toolgate-system.svc.cluster.local, port_value: 9710}
    # Istio's name for toolgate's filter depends on its version. Only the patches that match apply.
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: extensions.istio.io/trafficextension/mcp-finance.toolgate-payments~istio-translated-wasmplugin}
      patch:
        operation: INSERT_BEFORE
        value:
          # It makes Envoy work out the route, so that toolgate sees the current one. It also gives toolgate's
          # refusals the route's CORS headers.
          name: envoy.filters.http.cors
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: extensions.istio.io/trafficextension/mcp-finance.toolgate-payments~istio-translated-wasmplugin}
      patch:
        operation: INSERT_AFTER
        value:
          # Holds a governed request whole, so that the server does not see even the headers of a refused call.
          # Its limit is 1 MiB above the filter's maxBodyBytes, so that the filter's own 413 comes first.
          # It skips ungoverned requests, so that their streams and uploads are not held.
          name: envoy.filters.http.buffer
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
            extension_config:
              name: buffer
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
                max_request_bytes: 5242880
            xds_matcher:
              matcher_tree:
                input:
                  name: ungoverned
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                    key: wasm.toolgate.ungoverned
                exact_match_map:
                  map:
                    "true":
                      action:
                        name: skip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    # Istio's name for toolgate's filter depends on its version. Only the patches that match apply.
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: extensions.istio.io/wasmplugin/mcp-finance.toolgate-payments}
      patch:
        operation: INSERT_BEFORE
        value:
          # It makes Envoy work out the route, so that toolgate sees the current one. It also gives toolgate's
          # refusals the route's CORS headers.
          name: envoy.filters.http.cors
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: extensions.istio.io/wasmplugin/mcp-finance.toolgate-payments}
      patch:
        operation: INSERT_AFTER
        value:
          # Holds a governed request whole, so that the server does not see even the headers of a refused call.
          # Its limit is 1 MiB above the filter's maxBodyBytes, so that the filter's own 413 comes first.
          # It skips ungoverned requests, so that their streams and uploads are not held.
          name: envoy.filters.http.buffer
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
            extension_config:
              name: buffer
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
                max_request_bytes: 5242880
            xds_matcher:
              matcher_tree:
                input:
                  name: ungoverned
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                    key: wasm.toolgate.ungoverned
                exact_match_map:
                  map:
                    "true":
                      action:
                        name: skip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    # What Istio takes for plain TCP passes no HTTP filter. Another Service's port name is enough to cause
    # that, so such connections are refused.
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter: {name: envoy.filters.network.tcp_proxy}
      patch:
        operation: INSERT_BEFORE
        value:
          name: toolgate.refuse-tcp
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.rbac.v3.RBAC
            stat_prefix: toolgate_refuse_tcp.
            # With no policy that allows a connection, all are refused.
            rules: {}
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter: {name: envoy.filters.network.http_connection_manager}
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            access_log:
              - # The audit log: one JSON event a line on the proxy's standard output, beside any other access log.
                name: envoy.access_loggers.file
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

---
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  name: toolgate-payments
  namespace: "mcp-finance"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: istio-sidecar
  annotations:
    argocd.argoproj.io/sync-wave: "2"
spec:
  selector:
    matchLabels:
      app: payments
  url: "http://toolgate-policy-sync.toolgate-system.svc.cluster.local:9711/filter.wasm"
  sha256: "0000000000000000000000000000000000000000000000000000000000000000"
  # Inbound only, or the server's own outgoing calls would be judged too.
  match:
    - mode: SERVER
  # Ahead of Istio's JWT and RBAC filters, so that they see only identity headers that toolgate verified.
  phase: AUTHN
  # Fails closed, as FAIL_CLOSE does, and also restarts a crashed VM.
  failStrategy: FAIL_RELOAD
  vmConfig:
    env:
      # The token comes from the proxy's environment, so that it is in no resource or config dump.
      - {name: TOOLGATE_SYNC_TOKEN, valueFrom: HOST}
  # docs/reference/filter.md describes these settings.
  pluginConfig:
    bindMcpSessions: true
    buffered: true
    peerIdentity: listener
    policySync:
      authority: toolgate-policy-sync.toolgate-system.svc.cluster.local
      cluster: toolgate/toolgate-policy-sync.toolgate-system.svc.cluster.local
    server: mcp-finance/payments

