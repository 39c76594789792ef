# envoy.yaml with limits for each user and each team, by Envoy's local rate-limit filter. It leaves out
# CORS and the stats' labels. docs/rate-limits.md explains it, and a test runs this very file.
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
                      routes:
                        # Never match on identity headers: the filter rewrites them after the route is chosen.
                        - match: {path: /payments/mcp}
                          route: {cluster: payments, prefix_rewrite: /mcp, timeout: 0s}
                          # The MCPServer whose policy applies, as NAMESPACE/NAME.
                          metadata:
                            filter_metadata:
                              toolgate: {server: payments/payments}

                http_filters:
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
                        # All the settings are in docs/filter.md.
                        configuration:
                          "@type": type.googleapis.com/google.protobuf.StringValue
                          value: |
                            {
                              "policySync": {"cluster": "policy-sync"},
                              "trustedPeers": ["127.0.0.0/8", "::1"],
                              "buffered": true
                            }

                  # Keeps even the headers of a refused call from the server. Without it, set `buffered` to false.
                  - name: envoy.filters.http.buffer
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
                      max_request_bytes: 5242880

                  # After toolgate, so the identity headers are the ones that it verified. After the buffer,
                  # so a refused call uses up nothing.
                  - name: envoy.filters.http.local_ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
                      stat_prefix: mcp
                      filter_enabled: {default_value: {numerator: 100}}
                      filter_enforced: {default_value: {numerator: 100}}
                      # The cluster is part of each key: an ID means something only to the server that
                      # accepted it, and one team's issuer must not use up the allowance of another's users.
                      rate_limits:
                        - actions:
                            - destination_cluster: {}
                            - request_headers: {header_name: x-mcp-human-id, descriptor_key: user}
                        - actions:
                            - destination_cluster: {}
                            - request_headers: {header_name: x-mcp-team-id, descriptor_key: team}
                      # An entry without a value gives each value a bucket of its own.
                      descriptors:
                        - entries: [{key: destination_cluster}, {key: user}]
                          token_bucket: {max_tokens: 30, tokens_per_fill: 30, fill_interval: 60s}
                        - entries: [{key: destination_cluster}, {key: team}]
                          token_bucket: {max_tokens: 120, tokens_per_fill: 120, fill_interval: 60s}
                      # Buckets kept for each of the two. The default is 20, and one that is dropped comes back full.
                      max_dynamic_descriptors: 10000
                      # Shared by the callers that have neither a user nor a team.
                      token_bucket: {max_tokens: 120, tokens_per_fill: 120, fill_interval: 60s}
                      always_consume_default_token_bucket: false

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
      load_assignment:
        cluster_name: payments
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8000}
