# Clusters for plain Envoy that add a credential to each request. docs/tasks/upstream-credentials.md has the steps.
# They are in a file of their own because Envoy crashes on starting if a static cluster fetches OAuth tokens.
resources:
  # A server that needs a fixed key.
  - "@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
    name: payments
    connect_timeout: 5s
    # Each client holds a stream open, and Envoy's default is 1,024. A request past max_requests gets 503 at once,
    # but only if it can get a connection, so keep max_connections higher. Each stream takes two open files.
    circuit_breakers:
      thresholds: [{max_requests: 16384, max_pending_requests: 16384, max_connections: 32768}]
    load_assignment:
      cluster_name: payments
      endpoints:
        - lb_endpoints:
            - endpoint:
                address:
                  socket_address: {address: 127.0.0.1, port_value: 8000}
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config: {http_protocol_options: {}}
        common_http_protocol_options: {idle_timeout: 1s}
        http_filters:
          # The matcher skips this for a caller with no identity, whom observe mode lets through.
          - name: envoy.filters.http.credential_injector
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
              extension_config:
                name: injector
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.filters.http.credential_injector.v3.CredentialInjector
                  overwrite: true
                  credential:
                    name: credential
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.injected_credentials.generic.v3.Generic
                      header: x-api-key
                      credential:
                        name: payments
                        sds_config:
                          path_config_source: {path: /etc/toolgate/credentials/payments.yaml}
              xds_matcher:
                matcher_tree:
                  input:
                    name: caller
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                      key: wasm.toolgate.caller
                  exact_match_map:
                    map:
                      anonymous:
                        action:
                          name: skip
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
          - name: envoy.filters.http.upstream_codec
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.upstream_codec.v3.UpstreamCodec

  # The issuer of OAuth tokens.
  - "@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
    name: issuer
    type: LOGICAL_DNS
    dns_lookup_family: V4_PREFERRED
    connect_timeout: 5s
    load_assignment:
      cluster_name: issuer
      endpoints:
        - lb_endpoints:
            - endpoint:
                address:
                  socket_address: {address: idp.example.test, port_value: 443}
    transport_socket:
      name: envoy.transport_sockets.tls
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
        sni: idp.example.test
        common_tls_context:
          validation_context:
            trusted_ca: {filename: /etc/ssl/certs/ca-certificates.crt}
            match_typed_subject_alt_names: [{san_type: DNS, matcher: {exact: idp.example.test}}]

  # A server that needs that issuer's tokens.
  - "@type": type.googleapis.com/envoy.config.cluster.v3.Cluster
    name: notes
    connect_timeout: 5s
    circuit_breakers:
      thresholds: [{max_requests: 16384, max_pending_requests: 16384, max_connections: 32768}]
    load_assignment:
      cluster_name: notes
      endpoints:
        - lb_endpoints:
            - endpoint:
                address:
                  socket_address: {address: 127.0.0.1, port_value: 8001}
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config: {http_protocol_options: {}}
        common_http_protocol_options: {idle_timeout: 1s}
        http_filters:
          - name: envoy.filters.http.credential_injector
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
              extension_config:
                name: injector
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.filters.http.credential_injector.v3.CredentialInjector
                  overwrite: true
                  credential:
                    name: credential
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.injected_credentials.oauth2.v3.OAuth2
                      token_endpoint: {cluster: issuer, uri: "https://idp.example.test/token", timeout: 10s}
                      scopes: [notes]
                      client_credentials:
                        client_id: toolgate
                        client_secret:
                          name: notes
                          sds_config:
                            path_config_source: {path: /etc/toolgate/credentials/notes.yaml}
              xds_matcher:
                matcher_tree:
                  input:
                    name: caller
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                      key: wasm.toolgate.caller
                  exact_match_map:
                    map:
                      anonymous:
                        action:
                          name: skip
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
          - name: envoy.filters.http.upstream_codec
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.upstream_codec.v3.UpstreamCodec
