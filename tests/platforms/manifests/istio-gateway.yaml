# What only Istio can do to a route, on hosts of their own.
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: classic, namespace: gateways}
spec:
  selector: {gateway.networking.k8s.io/gateway-name: mcp}
  servers:
    - port: {name: http, number: 80, protocol: HTTP}
      hosts: [claims.example.test, istio.example.test, istio-mirror.example.test, istio-identity.example.test, disguised.example.test]
---
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: {name: tokens, namespace: gateways}
spec:
  selector: {matchLabels: {gateway.networking.k8s.io/gateway-name: mcp}}
  jwtRules:
    - issuer: https://idp.example.test
      jwks: 'JWKS'
      forwardOriginalToken: true
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: claims, namespace: gateways}
spec:
  hosts: [claims.example.test]
  gateways: [classic]
  http:
    - match: [{headers: {"@request.auth.claims.route": {exact: notes}}}]
      route: [{destination: {host: notes.mcp-hr.svc.cluster.local}}]
    - route: [{destination: {host: site.web.svc.cluster.local}}]
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: payments, namespace: mcp-finance}
spec:
  host: payments.mcp-finance.svc.cluster.local
  subsets: [{name: v1, labels: {version: v1}}]
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: alias, namespace: gateways}
spec:
  hosts: [alias.example.test]
  ports: [{name: http, number: 8080, protocol: HTTP}]
  resolution: STATIC
  endpoints: [{address: PAYMENTS_IP}]
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: partner, namespace: gateways}
spec:
  hosts: [partner.example.test]
  ports: [{name: http, number: 8080, protocol: HTTP}]
  resolution: STATIC
  endpoints: [{address: BLOG_IP}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: istio, namespace: gateways}
spec:
  hosts: [istio.example.test]
  gateways: [classic]
  http:
    - match: [{uri: {prefix: /subset}}]
      route: [{destination: {host: payments.mcp-finance.svc.cluster.local, subset: v1}}]
    - match: [{uri: {prefix: /alias}}]
      route: [{destination: {host: alias.example.test}}]
    - match: [{uri: {prefix: /partner}}]
      route: [{destination: {host: partner.example.test}}]
    - match: [{uri: {prefix: /delegated}}]
      delegate: {name: delegated, namespace: mcp-hr}
    # This subset has no cluster yet, and the delay gives one time to arrive.
    - match: [{uri: {prefix: /late}}]
      fault: {delay: {fixedDelay: 5s, percentage: {value: 100}}}
      route: [{destination: {host: payments.mcp-finance.svc.cluster.local, subset: late}}]
---
# It leads nowhere until the ServiceEntry in refused.yaml exists.
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: disguised, namespace: web}
spec:
  hosts: [disguised.example.test]
  gateways: [gateways/classic]
  http: [{route: [{destination: {host: disguised.web.svc.cluster.local, port: {number: 8080}}}]}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: delegated, namespace: mcp-hr}
spec:
  http: [{route: [{destination: {host: payments.mcp-finance.svc.cluster.local}}]}]
---
# An admin's filter, after toolgate's, that changes the route.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: {name: move, namespace: gateways}
spec:
  workloadSelector: {labels: {gateway.networking.k8s.io/gateway-name: mcp}}
  configPatches:
    - applyTo: HTTP_FILTER
      match:
        context: GATEWAY
        listener:
          filterChain:
            filter: {name: envoy.filters.network.http_connection_manager, subFilter: {name: envoy.filters.http.router}}
      patch:
        operation: INSERT_BEFORE
        value: MOVER
