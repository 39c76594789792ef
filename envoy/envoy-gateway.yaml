# toolgate on the listener https of the Envoy Gateway gateways/mcp.
# `make set-ups` generates this from the chart, which is the easier way to install it. To apply it by hand,
# see "Without Helm's help" in docs/tasks/install.md.
---
# Each idle MCP client keeps a request open. By default Envoy allows 1,024 to a backend, and makes the next ones wait.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  name: toolgate
  namespace: "gateways"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: envoy-gateway
  annotations:
    argocd.argoproj.io/sync-wave: "2"
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: "mcp"}
  circuitBreaker:
    maxParallelRequests: 16384
    maxPendingRequests: 16384
    # Higher, since a request past the limit on connections would wait, and one past that on requests gets 503.
    maxConnections: 32768

---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: toolgate
  namespace: "gateways"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: envoy-gateway
  annotations:
    argocd.argoproj.io/sync-wave: "2"
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: "mcp"}
  wasm:
    - name: toolgate
      code:
        type: HTTP
        http:
          url: "http://toolgate-policy-sync.toolgate-system.svc.cluster.local:9711/filter.wasm"
          sha256: "0000000000000000000000000000000000000000000000000000000000000000"
      failOpen: false
      env:
        hostKeys: [TOOLGATE_SYNC_TOKEN]
      # docs/reference/filter.md describes these settings.
      config:
        bindMcpSessions: true
        buffered: true
        namespaces:
        - mcp-*
        peerIdentity: certificate
        policySync:
          authority: toolgate-policy-sync.toolgate-system.svc.cluster.local
          cluster: toolgate/toolgate-policy-sync.toolgate-system.svc.cluster.local
        refuseUnnamed: true

---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata:
  name: toolgate
  namespace: "gateways"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: envoy-gateway
  annotations:
    argocd.argoproj.io/sync-wave: "2"
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: Gateway, name: "mcp"}
  type: JSONPatch
  # Applied after other patches, so that none of their filters comes between toolgate and its neighbours.
  priority: 1000
  jsonPatches:
    - type: type.googleapis.com/envoy.config.cluster.v3.Cluster
      name: "toolgate/toolgate-policy-sync.toolgate-system.svc.cluster.local"
      operation:
        op: add
        path: ""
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

    # The listener gateways/mcp/https.
    # Envoy Gateway turns a plugin on route by route, and a route's own EnvoyExtensionPolicy would leave
    # toolgate off. This turns it on for all.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: remove
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: disabled
    # Envoy picks a VM by this ID before it has fetched the module. With an unchanged ID, it would keep
    # running the old module after an upgrade.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: typed_config/config/vm_config/vm_id
        value: toolgate-f0282d159f0a1686
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # It changes nothing, but it makes Envoy work out the route, so that toolgate sees the current one.
          name: toolgate.current-route
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # Tells toolgate the backends of the route's cluster.
          name: toolgate.backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    # Also before a global rate limit: while that is asked, Envoy would otherwise hold only 32 KiB of a body.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router' || @.name=='envoy.filters.http.ratelimit')]"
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
              # It also skips every request of a listener that lacks toolgate, and so the filter that sets this key.
              on_no_match:
                matcher:
                  matcher_list:
                    matchers:
                      - predicate:
                          not_matcher:
                            single_predicate:
                              input:
                                name: backends
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                                  key: toolgate.backends
                              value_match: {safe_regex: {google_re2: {}, regex: .*}}
                        on_match:
                          action:
                            name: skip
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Where Envoy had no cluster for a request, this makes it look again, so that the route guard sees a
          # cluster that has arrived since. Tagging does no more than add a header, but any tag has that effect.
          name: toolgate.late-cluster
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
            extension_config:
              name: tag
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.ip_tagging.v3.IPTagging
                ip_tags:
                  - ip_tag_name: toolgate-late-cluster
                    ip_list: [{address_prefix: 0.0.0.0, prefix_len: 0}, {address_prefix: "::", prefix_len: 0}]
            xds_matcher:
              matcher_list:
                matchers:
                  - predicate:
                      not_matcher:
                        single_predicate:
                          input:
                            name: destination
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                              key: wasm.toolgate.destination
                          value_match: {exact: (no cluster)}
                    on_match:
                      action:
                        name: skip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Tells the route guard where the request is finally going.
          name: toolgate.final-backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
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
                # toolgate did not run. Envoy Gateway leaves it out of a listener on which every route has an
                # EnvoyExtensionPolicy of its own. The regular expression must cover the `namespaces` setting.
                4-not-recorded:
                  # The destination may have an MCPServer, so only what cannot be MCP passes.
                  permissions:
                    - and_rules:
                        rules:
                          - header: {name: ":method", string_match: {safe_regex: {regex: GET|HEAD|OPTIONS}}}
                          - not_rule: {header: {name: accept, string_match: {contains: text/event-stream, ignore_case: true}}}
                          - not_rule: {header: {name: mcp-session-id, present_match: true}}
                          - not_rule: {header: {name: upgrade, present_match: true}}
                  principals:
                    - and_ids:
                        ids:
                          - not_id: {filter_state: {key: wasm.toolgate.destination, string_match: {safe_regex: {regex: .*}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
                # Another filter moved an ungoverned request to a Service outside `namespaces`, which the last regular
                # expression must cover. toolgate pins the request if any Service out there has an MCPServer.
                5-still-ungoverned:
                  permissions: [{any: true}]
                  principals:
                    - and_ids:
                        ids:
                          - filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}
                          - not_id: {filter_state: {key: wasm.toolgate.pinned, string_match: {safe_regex: {regex: .*}}}}
                          - {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: 'service(import)?/.*|.*/backends/.*'}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https"
      operation:
        op: add
        jsonPath: "$..filters[?(@.name=='envoy.filters.network.http_connection_manager')].typed_config"
        path: access_log/-
        value:
          # The audit log: one JSON event a line on the proxy's standard output, beside any other access log.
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
# The same patches, for the other names that Envoy may give the listeners. Its status lists those that were not found.
# It is a policy of its own because that status would hide an error in the first.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata:
  name: toolgate-other-names
  namespace: "gateways"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: envoy-gateway
  annotations:
    argocd.argoproj.io/sync-wave: "2"
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: Gateway, name: "mcp"}
  type: JSONPatch
  # Applied after other patches, so that none of their filters comes between toolgate and its neighbours.
  priority: 1000
  jsonPatches:

    # The listener tcp-80.
    # Envoy Gateway turns a plugin on route by route, and a route's own EnvoyExtensionPolicy would leave
    # toolgate off. This turns it on for all.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: remove
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: disabled
    # Envoy picks a VM by this ID before it has fetched the module. With an unchanged ID, it would keep
    # running the old module after an upgrade.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: typed_config/config/vm_config/vm_id
        value: toolgate-f0282d159f0a1686
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # It changes nothing, but it makes Envoy work out the route, so that toolgate sees the current one.
          name: toolgate.current-route
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # Tells toolgate the backends of the route's cluster.
          name: toolgate.backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    # Also before a global rate limit: while that is asked, Envoy would otherwise hold only 32 KiB of a body.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router' || @.name=='envoy.filters.http.ratelimit')]"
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
              # It also skips every request of a listener that lacks toolgate, and so the filter that sets this key.
              on_no_match:
                matcher:
                  matcher_list:
                    matchers:
                      - predicate:
                          not_matcher:
                            single_predicate:
                              input:
                                name: backends
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                                  key: toolgate.backends
                              value_match: {safe_regex: {google_re2: {}, regex: .*}}
                        on_match:
                          action:
                            name: skip
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Where Envoy had no cluster for a request, this makes it look again, so that the route guard sees a
          # cluster that has arrived since. Tagging does no more than add a header, but any tag has that effect.
          name: toolgate.late-cluster
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
            extension_config:
              name: tag
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.ip_tagging.v3.IPTagging
                ip_tags:
                  - ip_tag_name: toolgate-late-cluster
                    ip_list: [{address_prefix: 0.0.0.0, prefix_len: 0}, {address_prefix: "::", prefix_len: 0}]
            xds_matcher:
              matcher_list:
                matchers:
                  - predicate:
                      not_matcher:
                        single_predicate:
                          input:
                            name: destination
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                              key: wasm.toolgate.destination
                          value_match: {exact: (no cluster)}
                    on_match:
                      action:
                        name: skip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Tells the route guard where the request is finally going.
          name: toolgate.final-backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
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
                # toolgate did not run. Envoy Gateway leaves it out of a listener on which every route has an
                # EnvoyExtensionPolicy of its own. The regular expression must cover the `namespaces` setting.
                4-not-recorded:
                  # The destination may have an MCPServer, so only what cannot be MCP passes.
                  permissions:
                    - and_rules:
                        rules:
                          - header: {name: ":method", string_match: {safe_regex: {regex: GET|HEAD|OPTIONS}}}
                          - not_rule: {header: {name: accept, string_match: {contains: text/event-stream, ignore_case: true}}}
                          - not_rule: {header: {name: mcp-session-id, present_match: true}}
                          - not_rule: {header: {name: upgrade, present_match: true}}
                  principals:
                    - and_ids:
                        ids:
                          - not_id: {filter_state: {key: wasm.toolgate.destination, string_match: {safe_regex: {regex: .*}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
                # Another filter moved an ungoverned request to a Service outside `namespaces`, which the last regular
                # expression must cover. toolgate pins the request if any Service out there has an MCPServer.
                5-still-ungoverned:
                  permissions: [{any: true}]
                  principals:
                    - and_ids:
                        ids:
                          - filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}
                          - not_id: {filter_state: {key: wasm.toolgate.pinned, string_match: {safe_regex: {regex: .*}}}}
                          - {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: 'service(import)?/.*|.*/backends/.*'}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-80"
      operation:
        op: add
        jsonPath: "$..filters[?(@.name=='envoy.filters.network.http_connection_manager')].typed_config"
        path: access_log/-
        value:
          # The audit log: one JSON event a line on the proxy's standard output, beside any other access log.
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

    # The listener tcp-443.
    # Envoy Gateway turns a plugin on route by route, and a route's own EnvoyExtensionPolicy would leave
    # toolgate off. This turns it on for all.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: remove
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: disabled
    # Envoy picks a VM by this ID before it has fetched the module. With an unchanged ID, it would keep
    # running the old module after an upgrade.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: typed_config/config/vm_config/vm_id
        value: toolgate-f0282d159f0a1686
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # It changes nothing, but it makes Envoy work out the route, so that toolgate sees the current one.
          name: toolgate.current-route
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # Tells toolgate the backends of the route's cluster.
          name: toolgate.backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    # Also before a global rate limit: while that is asked, Envoy would otherwise hold only 32 KiB of a body.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router' || @.name=='envoy.filters.http.ratelimit')]"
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
              # It also skips every request of a listener that lacks toolgate, and so the filter that sets this key.
              on_no_match:
                matcher:
                  matcher_list:
                    matchers:
                      - predicate:
                          not_matcher:
                            single_predicate:
                              input:
                                name: backends
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                                  key: toolgate.backends
                              value_match: {safe_regex: {google_re2: {}, regex: .*}}
                        on_match:
                          action:
                            name: skip
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Where Envoy had no cluster for a request, this makes it look again, so that the route guard sees a
          # cluster that has arrived since. Tagging does no more than add a header, but any tag has that effect.
          name: toolgate.late-cluster
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
            extension_config:
              name: tag
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.ip_tagging.v3.IPTagging
                ip_tags:
                  - ip_tag_name: toolgate-late-cluster
                    ip_list: [{address_prefix: 0.0.0.0, prefix_len: 0}, {address_prefix: "::", prefix_len: 0}]
            xds_matcher:
              matcher_list:
                matchers:
                  - predicate:
                      not_matcher:
                        single_predicate:
                          input:
                            name: destination
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                              key: wasm.toolgate.destination
                          value_match: {exact: (no cluster)}
                    on_match:
                      action:
                        name: skip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Tells the route guard where the request is finally going.
          name: toolgate.final-backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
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
                # toolgate did not run. Envoy Gateway leaves it out of a listener on which every route has an
                # EnvoyExtensionPolicy of its own. The regular expression must cover the `namespaces` setting.
                4-not-recorded:
                  # The destination may have an MCPServer, so only what cannot be MCP passes.
                  permissions:
                    - and_rules:
                        rules:
                          - header: {name: ":method", string_match: {safe_regex: {regex: GET|HEAD|OPTIONS}}}
                          - not_rule: {header: {name: accept, string_match: {contains: text/event-stream, ignore_case: true}}}
                          - not_rule: {header: {name: mcp-session-id, present_match: true}}
                          - not_rule: {header: {name: upgrade, present_match: true}}
                  principals:
                    - and_ids:
                        ids:
                          - not_id: {filter_state: {key: wasm.toolgate.destination, string_match: {safe_regex: {regex: .*}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
                # Another filter moved an ungoverned request to a Service outside `namespaces`, which the last regular
                # expression must cover. toolgate pins the request if any Service out there has an MCPServer.
                5-still-ungoverned:
                  permissions: [{any: true}]
                  principals:
                    - and_ids:
                        ids:
                          - filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}
                          - not_id: {filter_state: {key: wasm.toolgate.pinned, string_match: {safe_regex: {regex: .*}}}}
                          - {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: 'service(import)?/.*|.*/backends/.*'}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "tcp-443"
      operation:
        op: add
        jsonPath: "$..filters[?(@.name=='envoy.filters.network.http_connection_manager')].typed_config"
        path: access_log/-
        value:
          # The audit log: one JSON event a line on the proxy's standard output, beside any other access log.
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

    # The listener udp-443.
    # Envoy Gateway turns a plugin on route by route, and a route's own EnvoyExtensionPolicy would leave
    # toolgate off. This turns it on for all.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: remove
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: disabled
    # Envoy picks a VM by this ID before it has fetched the module. With an unchanged ID, it would keep
    # running the old module after an upgrade.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: typed_config/config/vm_config/vm_id
        value: toolgate-f0282d159f0a1686
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # It changes nothing, but it makes Envoy work out the route, so that toolgate sees the current one.
          name: toolgate.current-route
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # Tells toolgate the backends of the route's cluster.
          name: toolgate.backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    # Also before a global rate limit: while that is asked, Envoy would otherwise hold only 32 KiB of a body.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router' || @.name=='envoy.filters.http.ratelimit')]"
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
              # It also skips every request of a listener that lacks toolgate, and so the filter that sets this key.
              on_no_match:
                matcher:
                  matcher_list:
                    matchers:
                      - predicate:
                          not_matcher:
                            single_predicate:
                              input:
                                name: backends
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                                  key: toolgate.backends
                              value_match: {safe_regex: {google_re2: {}, regex: .*}}
                        on_match:
                          action:
                            name: skip
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Where Envoy had no cluster for a request, this makes it look again, so that the route guard sees a
          # cluster that has arrived since. Tagging does no more than add a header, but any tag has that effect.
          name: toolgate.late-cluster
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
            extension_config:
              name: tag
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.ip_tagging.v3.IPTagging
                ip_tags:
                  - ip_tag_name: toolgate-late-cluster
                    ip_list: [{address_prefix: 0.0.0.0, prefix_len: 0}, {address_prefix: "::", prefix_len: 0}]
            xds_matcher:
              matcher_list:
                matchers:
                  - predicate:
                      not_matcher:
                        single_predicate:
                          input:
                            name: destination
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                              key: wasm.toolgate.destination
                          value_match: {exact: (no cluster)}
                    on_match:
                      action:
                        name: skip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Tells the route guard where the request is finally going.
          name: toolgate.final-backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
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
                # toolgate did not run. Envoy Gateway leaves it out of a listener on which every route has an
                # EnvoyExtensionPolicy of its own. The regular expression must cover the `namespaces` setting.
                4-not-recorded:
                  # The destination may have an MCPServer, so only what cannot be MCP passes.
                  permissions:
                    - and_rules:
                        rules:
                          - header: {name: ":method", string_match: {safe_regex: {regex: GET|HEAD|OPTIONS}}}
                          - not_rule: {header: {name: accept, string_match: {contains: text/event-stream, ignore_case: true}}}
                          - not_rule: {header: {name: mcp-session-id, present_match: true}}
                          - not_rule: {header: {name: upgrade, present_match: true}}
                  principals:
                    - and_ids:
                        ids:
                          - not_id: {filter_state: {key: wasm.toolgate.destination, string_match: {safe_regex: {regex: .*}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
                # Another filter moved an ungoverned request to a Service outside `namespaces`, which the last regular
                # expression must cover. toolgate pins the request if any Service out there has an MCPServer.
                5-still-ungoverned:
                  permissions: [{any: true}]
                  principals:
                    - and_ids:
                        ids:
                          - filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}
                          - not_id: {filter_state: {key: wasm.toolgate.pinned, string_match: {safe_regex: {regex: .*}}}}
                          - {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: 'service(import)?/.*|.*/backends/.*'}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "udp-443"
      operation:
        op: add
        jsonPath: "$..filters[?(@.name=='envoy.filters.network.http_connection_manager')].typed_config"
        path: access_log/-
        value:
          # The audit log: one JSON event a line on the proxy's standard output, beside any other access log.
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

    # The listener gateways/mcp/https-quic.
    # Envoy Gateway turns a plugin on route by route, and a route's own EnvoyExtensionPolicy would leave
    # toolgate off. This turns it on for all.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: remove
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: disabled
    # Envoy picks a VM by this ID before it has fetched the module. With an unchanged ID, it would keep
    # running the old module after an upgrade.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        path: typed_config/config/vm_config/vm_id
        value: toolgate-f0282d159f0a1686
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # It changes nothing, but it makes Envoy work out the route, so that toolgate sees the current one.
          name: toolgate.current-route
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.wasm/envoyextensionpolicy/gateways/toolgate/wasm/0')]"
        value:
          # Tells toolgate the backends of the route's cluster.
          name: toolgate.backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    # Also before a global rate limit: while that is asked, Envoy would otherwise hold only 32 KiB of a body.
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router' || @.name=='envoy.filters.http.ratelimit')]"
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
              # It also skips every request of a listener that lacks toolgate, and so the filter that sets this key.
              on_no_match:
                matcher:
                  matcher_list:
                    matchers:
                      - predicate:
                          not_matcher:
                            single_predicate:
                              input:
                                name: backends
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                                  key: toolgate.backends
                              value_match: {safe_regex: {google_re2: {}, regex: .*}}
                        on_match:
                          action:
                            name: skip
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Where Envoy had no cluster for a request, this makes it look again, so that the route guard sees a
          # cluster that has arrived since. Tagging does no more than add a header, but any tag has that effect.
          name: toolgate.late-cluster
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
            extension_config:
              name: tag
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.ip_tagging.v3.IPTagging
                ip_tags:
                  - ip_tag_name: toolgate-late-cluster
                    ip_list: [{address_prefix: 0.0.0.0, prefix_len: 0}, {address_prefix: "::", prefix_len: 0}]
            xds_matcher:
              matcher_list:
                matchers:
                  - predicate:
                      not_matcher:
                        single_predicate:
                          input:
                            name: destination
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                              key: wasm.toolgate.destination
                          value_match: {exact: (no cluster)}
                    on_match:
                      action:
                        name: skip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          # Tells the route guard where the request is finally going.
          name: toolgate.final-backends
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
            on_request_headers:
              - object_key: toolgate.backends
                factory_key: envoy.string
                format_string: {text_format_source: {inline_string: "%UPSTREAM_CLUSTER%"}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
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
                # toolgate did not run. Envoy Gateway leaves it out of a listener on which every route has an
                # EnvoyExtensionPolicy of its own. The regular expression must cover the `namespaces` setting.
                4-not-recorded:
                  # The destination may have an MCPServer, so only what cannot be MCP passes.
                  permissions:
                    - and_rules:
                        rules:
                          - header: {name: ":method", string_match: {safe_regex: {regex: GET|HEAD|OPTIONS}}}
                          - not_rule: {header: {name: accept, string_match: {contains: text/event-stream, ignore_case: true}}}
                          - not_rule: {header: {name: mcp-session-id, present_match: true}}
                          - not_rule: {header: {name: upgrade, present_match: true}}
                  principals:
                    - and_ids:
                        ids:
                          - not_id: {filter_state: {key: wasm.toolgate.destination, string_match: {safe_regex: {regex: .*}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
                # Another filter moved an ungoverned request to a Service outside `namespaces`, which the last regular
                # expression must cover. toolgate pins the request if any Service out there has an MCPServer.
                5-still-ungoverned:
                  permissions: [{any: true}]
                  principals:
                    - and_ids:
                        ids:
                          - filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}
                          - not_id: {filter_state: {key: wasm.toolgate.pinned, string_match: {safe_regex: {regex: .*}}}}
                          - {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: 'service(import)?/.*|.*/backends/.*'}}}}
                          - {not_id: {filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: '.*[/|](mcp-[a-z0-9-]*)/.*'}}}}}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: "gateways/mcp/https-quic"
      operation:
        op: add
        jsonPath: "$..filters[?(@.name=='envoy.filters.network.http_connection_manager')].typed_config"
        path: access_log/-
        value:
          # The audit log: one JSON event a line on the proxy's standard output, beside any other access log.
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
# The Gateway must refer to this, unless it has an EnvoyProxy already: then set clusterStatName in that one.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: toolgate
  namespace: "gateways"
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: "toolgate"
    toolgate/proxy-kind: envoy-gateway
  annotations:
    argocd.argoproj.io/sync-wave: "2"
    # Envoy Gateway deletes the proxy of a Gateway whose EnvoyProxy is missing.
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    argocd.argoproj.io/compare-options: IgnoreExtraneous
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  # toolgate must come after the filters that can change the route, as it does by default.
  filterOrder: []
  provider:
    type: Kubernetes
    kubernetes:
      envoyDeployment:
        container:
          env:
            # The Secret is in the namespace of the proxy's pods.
            - name: TOOLGATE_SYNC_TOKEN
              valueFrom:
                secretKeyRef: {name: "toolgate-token", key: token}
  telemetry:
    metrics:
      # A cluster's name gives only its route. This puts its backends where the filter can read them.
      clusterStatName: "%ROUTE_KIND%/%ROUTE_NAMESPACE%/%ROUTE_NAME%/rule/%ROUTE_RULE_NUMBER%/backends/%BACKEND_REFS%"
    # Envoy Gateway's usual access log. The audit log comes from the EnvoyPatchPolicy below.
    accessLog:
      settings:
        - sinks: [{type: File, file: {path: /dev/stdout}}]

