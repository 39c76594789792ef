# Routes to the two servers that have credentials, and a Gateway that tenants' VirtualServices can use.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: payments, namespace: mcp-finance}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  rules: [{matches: [{path: {value: /payments/mcp}}], backendRefs: [{name: payments, port: 8080}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: notes, namespace: mcp-hr}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  rules: [{matches: [{path: {value: /notes/mcp}}], backendRefs: [{name: notes, port: 8080}]}]
---
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: classic, namespace: gateways}
spec:
  selector: {gateway.networking.k8s.io/gateway-name: mcp}
  servers:
    - port: {name: http, number: 80, protocol: HTTP}
      hosts: [copy.example.test]
