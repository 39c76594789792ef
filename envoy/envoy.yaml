# toolgate in plain Envoy, with policy-sync beside it on loopback. Copy this and put in your own routes
# and clusters. `toolgate up` and the tests run this very file.
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

static_resources:
  listeners:
    - name: mcp
      address:
        socket_address: {address: 0.0.0.0, port_value: 8080}
      # The filter holds a body until all of it has come. Every limit on that is a little above
      # maxBodyBytes, so that the filter's own 413 comes first.
      per_connection_buffer_limit_bytes: 5242880
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: mcp
                # The peer is who connected, whatever X-Forwarded-For says.
                use_remote_address: true
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                # A client gets this long to send a request. A reply may stream for much longer.
                request_timeout: 60s
                stream_idle_timeout: 3600s
                http2_protocol_options:
                  initial_stream_window_size: 5242880
                  max_concurrent_streams: 100

                route_config:
                  virtual_hosts:
                    - name: mcp
                      domains: ["*"]
                      # Web pages that may call. Envoy then answers their preflights, and labels our refusals.
                      typed_per_filter_config:
                        envoy.filters.http.cors:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.CorsPolicy
                          allow_origin_string_match:
                            - exact: https://app.example.test
                          allow_methods: GET, POST, DELETE
                          allow_headers: "*"
                          expose_headers: WWW-Authenticate, X-Toolgate-Reason, Mcp-Session-Id
                      routes:
                        # Never match on identity headers: the filter rewrites them after the route is chosen.
                        - match: {path: /payments/mcp}
                          # Many servers refuse any Host but their own, and any Origin. Origins are checked below.
                          route: {cluster: payments, prefix_rewrite: /mcp, host_rewrite_literal: "127.0.0.1:8000", timeout: 0s}
                          request_headers_to_remove: [origin]
                          # The MCPServer whose policy applies, as NAMESPACE/NAME.
                          metadata:
                            filter_metadata:
                              toolgate: {server: payments/payments}
                          # An MCP route turns these two filters on by giving them settings.
                          typed_per_filter_config:
                            toolgate.origins:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBACPerRoute
                              rbac:
                                rules:
                                  policies:
                                    programs-and-listed-pages:
                                      principals: [{any: true}]
                                      permissions:
                                        - header: {name: origin, present_match: false}
                                        - header: {name: origin, string_match: {exact: "https://app.example.test"}}
                            toolgate.redirects:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.custom_response.v3.CustomResponse
                              custom_response_matcher:
                                matcher_tree:
                                  input:
                                    name: status
                                    typed_config:
                                      "@type": type.googleapis.com/envoy.type.matcher.v3.HttpResponseStatusCodeClassMatchInput
                                  exact_match_map:
                                    map:
                                      3xx:
                                        action:
                                          name: error
                                          typed_config:
                                            "@type": type.googleapis.com/envoy.extensions.http.custom_response.local_response_policy.v3.LocalResponsePolicy
                                            status_code: 502
                                            response_headers_to_add:
                                              - header: {key: content-type, value: application/json}
                                                append_action: OVERWRITE_IF_EXISTS_OR_ADD
                                            body_format:
                                              json_format:
                                                jsonrpc: "2.0"
                                                id: null
                                                error:
                                                  code: 502
                                                  # The URL's query is left out, since it may hold a key.
                                                  message: >-
                                                    The upstream redirects to
                                                    %CEL(re.extract(response.headers['location'], '^([^?#]*)', r'\1'))%
                                                    instead of answering. Correct the route.

                http_filters:
                  # Refuses web pages that the route does not list.
                  - name: toolgate.origins
                    disabled: true
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC

                  # Turns a server's redirect into an error. A client that followed it would go round toolgate.
                  - name: toolgate.redirects
                    disabled: true
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.custom_response.v3.CustomResponse

                  # Keep this just before toolgate. It makes Envoy work out the route, so that toolgate sees
                  # the current one even if an earlier filter has changed it.
                  - name: envoy.filters.http.cors
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors

                  - name: toolgate
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
                      config:
                        name: toolgate
                        # Requests get 503 while the VM is down, and it is started again.
                        failure_policy: FAIL_RELOAD
                        vm_config:
                          runtime: envoy.wasm.runtime.v8
                          # From `policy-sync module --output`.
                          code:
                            local: {filename: /etc/toolgate/filter.wasm}
                          # policy-sync's token, which it asks for off loopback.
                          environment_variables:
                            host_env_keys: [TOOLGATE_SYNC_TOKEN]
                        # All the settings are in docs/reference/filter.md. trustedPeers lets any program on this
                        # machine name a caller. Empty it if a local proxy or port forward passes on others' requests.
                        configuration:
                          "@type": type.googleapis.com/google.protobuf.StringValue
                          value: |
                            {
                              "policySync": {"cluster": "policy-sync"},
                              "trustedPeers": ["127.0.0.0/8", "::1"],
                              "bindMcpSessions": true,
                              "buffered": true
                            }

                  # Keeps even the headers of a refused call from the server. Without it, set `buffered` to false.
                  # It skips ungoverned requests, so that their streams and uploads are not held.
                  - name: envoy.filters.http.buffer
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

                  # The route guard. Envoy chooses the route again after a filter changes a header, so this
                  # refuses a request that is no longer going where toolgate saw it going. Keep it last.
                  - name: toolgate.route-guard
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

                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                # The audit log: one JSON event a line, for the requests that were judged.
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

  clusters:
    - name: policy-sync
      connect_timeout: 1s
      load_assignment:
        cluster_name: policy-sync
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9710}

    - name: payments
      connect_timeout: 5s
      # Each client holds a stream open, and Envoy's default is 1,024. A request past max_requests gets 503 at once,
      # but only if it can get a connection, so keep max_connections higher. Each stream takes two open files.
      circuit_breakers:
        thresholds: [{max_requests: 16384, max_pending_requests: 16384, max_connections: 32768}]
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http_protocol_options: {}}
          # Envoy must close an idle connection before the server does, or a call can be lost with it.
          common_http_protocol_options: {idle_timeout: 1s}
      load_assignment:
        cluster_name: payments
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8000}

# A Wasm filter cannot tag its stats, so the labels are taken out of the names.
stats_config:
  stats_tags:
    - tag_name: server
      regex: '^wasmcustom\.toolgate\.decisions(\.server\.(.+?)(?:\.[A-Z]+)?)\.decision\.\w+\.reason\.\w+$'
    - tag_name: decision
      regex: '^wasmcustom\.toolgate\.decisions\..+(\.decision\.(\w+))\.reason\.\w+$'
    - tag_name: reason
      regex: '^wasmcustom\.toolgate\.decisions\..+(\.reason\.(\w+))$'
