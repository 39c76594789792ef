# Servers and routes with which an install is sound. The faults in this folder are changes to it.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata: {name: payments, namespace: mcp-finance}
spec: {services: [payments-canary]}
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata: {name: payments, namespace: mcp-finance}
spec: {serverRef: {name: payments}, subject: {humanID: user-1@example.test}, allowedSideEffects: [read]}
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata: {name: records, namespace: mcp-hr}
spec: {auth: {groupsHeader: X-Groups}}
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata: {name: notes, namespace: mcp-hr}
spec: {auth: {mode: oauth, issuerURL: "https://idp.example.test", audience: notes, jwks: 'JWKS'}}
---
# A mirror to the server's own canary does no harm.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: payments, namespace: mcp-finance}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [payments.example.test]
  rules:
    - backendRefs: [{name: payments, port: 8080}]
      filters: [{type: RequestMirror, requestMirror: {backendRef: {name: payments-canary, port: 8080}}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: records, namespace: mcp-hr}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [records.example.test]
  rules: [{backendRefs: [{name: records, port: 8080}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: notes, namespace: mcp-hr}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [notes.example.test]
  rules: [{backendRefs: [{name: notes, port: 8080}]}]
---
# What an ordinary site does with its own requests is not toolgate's concern.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: site, namespace: web}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [site.example.test]
  rules:
    - backendRefs: [{name: site, port: 8080}]
      filters:
        - {type: RequestMirror, requestMirror: {backendRef: {name: blog, port: 8080}}}
        - {type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: x-mcp-human-id, value: nobody}]}}
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata: {name: web, namespace: mcp-finance}
spec:
  from:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, namespace: web}
    - {group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: web}
  to: [{group: "", kind: Service}]
