# One Gateway with two ports, which every namespace may add routes to.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: mcp, namespace: gateways}
spec:
  gatewayClassName: CLASS
  listeners:
    - {name: http, protocol: HTTP, port: 80, allowedRoutes: {namespaces: {from: All}}}
    - {name: second, protocol: HTTP, port: 8080, allowedRoutes: {namespaces: {from: All}}}
