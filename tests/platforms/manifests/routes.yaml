# The routes that both platforms get. Each has a host of its own.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: payments, namespace: mcp-finance}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [payments.example.test]
  rules:
    - matches: [{path: {value: /mcp}}]
      filters:
        - type: CORS
          cors: {allowOrigins: ["https://app.example.test"]}
      backendRefs: [{name: payments, port: 8080}]
    - matches: [{path: {value: /rewritten}}]
      filters:
        - type: URLRewrite
          urlRewrite: {hostname: inner.example.test, path: {type: ReplacePrefixMatch, replacePrefixMatch: /mcp}}
      backendRefs: [{name: payments, port: 8080}]
    - matches: [{path: {value: /weighted}}]
      backendRefs: [{name: payments, port: 8080, weight: 1}, {name: payments-canary, port: 8080, weight: 1}]
    - matches: [{path: {value: /canary}}]
      backendRefs: [{name: payments-canary, port: 8080}]
---
# A route with one server's name, that leads to another server of the same namespace.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: records, namespace: mcp-hr}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [records.example.test]
  rules:
    - backendRefs: [{name: records, port: 8080}]
    - matches: [{path: {value: /notes}}]
      backendRefs: [{name: notes, port: 8080}]
    - matches: [{path: {value: /payments}}]
      backendRefs: [{name: payments, namespace: mcp-finance, port: 8080}]
---
# The second rule matches only once toolgate has written the caller's identity.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: notes, namespace: mcp-hr}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [notes.example.test]
  rules:
    - backendRefs: [{name: notes, port: 8080}]
    - matches: [{path: {value: /by-identity}, headers: [{name: x-mcp-human-id, value: user-1@example.test}]}]
      backendRefs: [{name: payments, namespace: mcp-finance, port: 8080}]
---
# Ungoverned, but for the rules that lead to payments. A filter after toolgate's writes x-route.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: site, namespace: web}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [site.example.test]
  rules:
    - backendRefs: [{name: site, port: 8080}]
    - matches: [{headers: [{name: x-route, value: payments}]}]
      backendRefs: [{name: payments, namespace: mcp-finance, port: 8080}]
    - matches: [{headers: [{name: x-route, value: blog}]}]
      backendRefs: [{name: blog, port: 8080}]
    - matches: [{path: {value: /payments}}]
      backendRefs: [{name: payments, namespace: mcp-finance, port: 8080}]
    - matches: [{path: {value: /echo}}]
      backendRefs: [{name: echo, port: 8080}]
    - matches: [{path: {value: /old}}]
      filters: [{type: RequestRedirect, requestRedirect: {hostname: new.example.test}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: GRPCRoute
metadata: {name: echo, namespace: web}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [grpc.example.test]
  rules: [{backendRefs: [{name: grpc-echo, port: 8080}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: GRPCRoute
metadata: {name: by-grpc, namespace: mcp-finance}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [grpc-payments.example.test]
  rules: [{backendRefs: [{name: payments, port: 8080}]}]
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata: {name: others, namespace: mcp-finance}
spec:
  from:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: web}
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: mcp-hr}
  to: [{group: "", kind: Service}]
