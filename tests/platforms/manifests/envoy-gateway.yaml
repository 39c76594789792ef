# What only Envoy Gateway can do to a route, on hosts of their own.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: claims, namespace: web}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [claims.example.test]
  rules: [{backendRefs: [{name: site, port: 8080}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: claims, namespace: mcp-hr}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [claims.example.test, authorized.example.test]
  rules:
    - matches: [{headers: [{name: x-claim, value: notes}]}, {headers: [{name: x-authorized, value: notes}]}]
      backendRefs: [{name: notes, port: 8080}]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: claims, namespace: web}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: claims}]
  jwt:
    providers:
      - name: idp
        issuer: https://idp.example.test
        localJWKS: {type: Inline, inline: 'JWKS'}
        claimToHeaders: [{claim: route, header: x-claim}]
        recomputeRoute: true
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: authorized, namespace: web}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [authorized.example.test]
  rules: [{backendRefs: [{name: site, port: 8080}]}]
---
# The service `authorizer` allows everything, and answers with `x-authorized: notes`.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: authorized, namespace: web}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: authorized}]
  extAuth:
    recomputeRoute: true
    http: {backendRefs: [{name: authorizer, port: 8080}], headersToBackend: [x-authorized]}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: own-plugin, namespace: mcp-finance}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [own-plugin.example.test]
  rules: [{backendRefs: [{name: payments, port: 8080}]}]
---
# It replaces the Gateway's EnvoyExtensionPolicy on its route.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata: {name: own-plugin, namespace: mcp-finance}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: own-plugin}]
  lua: [{type: Inline, inline: "function envoy_on_request(request) end"}]
---
# It leads nowhere until the Backend in refused.yaml exists.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: disguised, namespace: web}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [disguised.example.test]
  rules: [{backendRefs: [{group: gateway.envoyproxy.io, kind: Backend, name: disguised}]}]
---
# One cluster for the backends of two teams.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: mixed, namespace: mcp-hr}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [mixed.example.test]
  rules: [{backendRefs: [{name: records, port: 8080}, {name: payments, namespace: mcp-finance, port: 8080}]}]
---
# An admin's filter, after toolgate's, that changes the route.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata: {name: move, namespace: gateways}
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: Gateway, name: mcp}
  type: JSONPatch
  jsonPatches:
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: gateways/mcp/http
      operation:
        op: add
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value: MOVER
