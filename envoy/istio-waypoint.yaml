# toolgate on the Istio waypoint mcp-finance/mcp-waypoint.
# `make set-ups` generates this from the chart, which is the easier way to install it. To apply it by hand,
# see "Without Helm's help" in docs/tasks/install.md.
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: toolgate
  namespace: "mcp-finance"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: istio-waypoint
  annotations:
    argocd.argoproj.io/sync-wave: "2"
    # Keeps policy-sync's cluster where istiod sends a proxy only the clusters that it routes to.
    envoyfilter.istio.io/referenced-services: toolgate-system/toolgate-policy-sync.toolgate-system.svc.cluster.local
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: "mcp-waypoint"}
  # Applied after other EnvoyFilters, so that none of their filters comes between toolgate and its neighbours.
  priority: 1000
  configPatches:
    # Istio's name for toolgate's filter depends on its version. Only the patches that match apply.
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          name: main_internal
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: extensions.istio.io/trafficextension/mcp-finance.toolgate~istio-translated-wasmplugin}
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
          name: main_internal
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: extensions.istio.io/trafficextension/mcp-finance.toolgate~istio-translated-wasmplugin}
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
          name: main_internal
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: extensions.istio.io/wasmplugin/mcp-finance.toolgate}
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
          name: main_internal
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: extensions.istio.io/wasmplugin/mcp-finance.toolgate}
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
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          name: main_internal
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: envoy.filters.http.router}
      patch:
        operation: INSERT_BEFORE
        value:
          # The route guard. Envoy chooses the route again after a filter changes a header, so this refuses a
          # request that is no longer going where toolgate saw it going. It must be the last filter before the router.
          name: toolgate.route-guard
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
            rules_stat_prefix: toolgate_route_guard_
            # A request passes if any one of these holds. Envoy takes a condition only as a syntax tree.
            rules:
              policies:
                # bytes(xds.route_metadata.filter_metadata.toolgate.server) == the destination
                1-same-server:
                  permissions: [{any: true}]
                  principals: [{any: true}]
                  condition:
                    call_expr:
                      function: _==_
                      args:
                        - select_expr: {operand: {ident_expr: {name: filter_state}}, field: wasm.toolgate.destination}
                        - call_expr:
                            function: bytes
                            args:
                              - select_expr:
                                  field: server
                                  operand:
                                    select_expr:
                                      field: toolgate
                                      operand:
                                        select_expr:
                                          field: filter_metadata
                                          operand: {select_expr: {operand: {ident_expr: {name: xds}}, field: route_metadata}}
                # The route names no server, and bytes(xds.cluster_name) == the destination
                2-same-cluster:
                  permissions:
                    - not_rule:
                        sourced_metadata:
                          metadata_source: ROUTE
                          metadata_matcher: {filter: toolgate, path: [{key: server}], value: {present_match: true}}
                  principals: [{any: true}]
                  condition:
                    call_expr:
                      function: _==_
                      args:
                        - select_expr: {operand: {ident_expr: {name: filter_state}}, field: wasm.toolgate.destination}
                        - call_expr:
                            function: bytes
                            args: [{select_expr: {operand: {ident_expr: {name: xds}}, field: cluster_name}}]
                # It is ungoverned, and !has(xds.cluster_name): Envoy answers it with a redirect or a 404
                3-no-cluster:
                  permissions: [{any: true}]
                  principals: [{filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}}]
                  condition:
                    call_expr:
                      function: "!_"
                      args: [{select_expr: {operand: {ident_expr: {name: xds}}, field: cluster_name, test_only: true}}]
                # toolgate recorded no destination, as when its `server` setting covers every route
                4-not-recorded:
                  permissions: [{any: true}]
                  principals:
                    - not_id: {filter_state: {key: wasm.toolgate.destination, string_match: {safe_regex: {regex: .*}}}}
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          name: main_internal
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
  name: toolgate
  namespace: "mcp-finance"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: istio-waypoint
  annotations:
    argocd.argoproj.io/sync-wave: "2"
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: "mcp-waypoint"}
  url: "http://toolgate-policy-sync.toolgate-system.svc.cluster.local:9711/filter.wasm"
  sha256: "0000000000000000000000000000000000000000000000000000000000000000"
  # After Istio's JWT filter, which can change the route. Ahead of its RBAC filter, which then sees only
  # identity headers that toolgate verified.
  phase: AUTHZ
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
    excludeNamespaces: []
    namespaces:
    - mcp-finance
    peerIdentity: istio
    policySync:
      authority: toolgate-policy-sync.toolgate-system.svc.cluster.local
      cluster: outbound|9710||toolgate-policy-sync.toolgate-system.svc.cluster.local
    refuseUnnamed: true

