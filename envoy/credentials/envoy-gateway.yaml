# Credentials for two servers behind the Envoy Gateway gateways/mcp. Each team may apply its own objects, and an
# admin applies the last one. docs/tasks/upstream-credentials.md has the steps.
#
# A caller with no identity, whom observe mode lets through, must get no credential. So each route removes the caller's
# own header, and sets it to `anonymous` only for such a caller. With `overwrite: false`, Envoy then leaves it at that.

# A server that needs a fixed key.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: HTTPRouteFilter
metadata: {name: payments-credential, namespace: mcp-finance}
spec:
  credentialInjection:
    header: x-api-key
    overwrite: false
    credential:
      valueRef: {name: payments-credential}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: payments, namespace: mcp-finance}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  rules:
    - matches: [{path: {value: /payments/mcp}}]
      filters:
        - type: URLRewrite
          urlRewrite: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /mcp}}
        - type: RequestHeaderModifier
          requestHeaderModifier: {set: [{name: x-api-key, value: "%FILTER_STATE(wasm.toolgate.caller:PLAIN)%"}]}
      backendRefs:
        - name: payments
          port: 8080
          # On the backend, and not on the rule, so that the credential is added only on the way to this Service.
          filters:
            - type: RequestHeaderModifier
              requestHeaderModifier: {remove: [x-api-key]}
            - type: ExtensionRef
              extensionRef: {group: gateway.envoyproxy.io, kind: HTTPRouteFilter, name: payments-credential}
      timeouts: {request: 0s}
---
# A server that needs OAuth tokens. This filter brings the client's secret to Envoy. Use it only on a rule that has no
# backend, since Envoy would send a backend the secret itself.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: HTTPRouteFilter
metadata: {name: notes-credential, namespace: mcp-hr}
spec:
  credentialInjection:
    overwrite: false
    credential:
      valueRef: {name: notes-credential}
---
# The patch below puts tokens in the place of this text. While the patch does not apply, the server gets the text.
apiVersion: v1
kind: Secret
metadata: {name: notes-placeholder, namespace: mcp-hr}
stringData: {credential: oauth-patch-not-applied}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: HTTPRouteFilter
metadata: {name: notes-placeholder, namespace: mcp-hr}
spec:
  credentialInjection:
    overwrite: false
    credential:
      valueRef: {name: notes-placeholder}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: notes, namespace: mcp-hr}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  rules:
    - matches: [{path: {value: /notes/mcp}}]
      filters:
        - type: URLRewrite
          urlRewrite: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /mcp}}
        - type: RequestHeaderModifier
          requestHeaderModifier: {set: [{name: authorization, value: "%FILTER_STATE(wasm.toolgate.caller:PLAIN)%"}]}
      backendRefs:
        - name: notes
          port: 8080
          # On the backend, and not on the rule, so that the credential is added only on the way to this Service.
          filters:
            - type: RequestHeaderModifier
              requestHeaderModifier: {remove: [authorization]}
            - type: ExtensionRef
              extensionRef: {group: gateway.envoyproxy.io, kind: HTTPRouteFilter, name: notes-placeholder}
      timeouts: {request: 0s}
    # Envoy Gateway gives Envoy only the secrets that some rule uses. No request matches this rule, since a path starts with `/`.
    - matches: [{path: {type: RegularExpression, value: no-request}}]
      filters:
        - type: ExtensionRef
          extensionRef: {group: gateway.envoyproxy.io, kind: HTTPRouteFilter, name: notes-credential}
---
# Envoy Gateway has no setting for OAuth. This makes Envoy exchange the client's secret for tokens, and send those.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata: {name: upstream-credentials, namespace: gateways}
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: Gateway, name: mcp}
  type: JSONPatch
  jsonPatches:
    - type: type.googleapis.com/envoy.config.cluster.v3.Cluster
      name: upstream-issuer
      operation:
        op: add
        path: ""
        value:
          name: upstream-issuer
          type: LOGICAL_DNS
          dns_lookup_family: V4_PREFERRED
          connect_timeout: 5s
          load_assignment:
            cluster_name: upstream-issuer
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
    - type: type.googleapis.com/envoy.config.cluster.v3.Cluster
      name: httproute/mcp-hr/notes/rule/0/backend/0
      operation:
        op: replace
        path: /typed_extension_protocol_options/envoy.extensions.upstreams.http.v3.HttpProtocolOptions/http_filters/0/typed_config/credential/typed_config
        value:
          "@type": type.googleapis.com/envoy.extensions.http.injected_credentials.oauth2.v3.OAuth2
          token_endpoint: {cluster: upstream-issuer, uri: "https://idp.example.test/token", timeout: 10s}
          scopes: [notes]
          client_credentials:
            client_id: toolgate
            client_secret:
              name: credential_injector/credential/httproutefilter/mcp-hr/notes-credential
              sds_config: {ads: {}, resource_api_version: V3}
