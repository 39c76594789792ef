# Ordinary objects, close to the refused ones, that a tenant must still be able to create.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: ordinary, namespace: web}
spec:
  rules:
    - backendRefs: [{name: site, port: 8080}, {name: other, namespace: docs, port: 80}]
      filters:
        - {type: RequestMirror, requestMirror: {backendRef: {name: blog, port: 8080}}}
        - {type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: x-mcp-toolsets, value: all}], remove: [cookie]}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: ordinary, namespace: mcp-hr}
spec:
  rules:
    - backendRefs: [{name: records, namespace: mcp-hr, port: 8080}]
      filters: [{type: RequestHeaderModifier, requestHeaderModifier: {add: [{name: x-region, value: west}]}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: TCPRoute
metadata: {name: ordinary, namespace: web}
spec:
  rules: [{backendRefs: [{name: site, port: 8080}]}]
---
apiVersion: v1
kind: Service
metadata: {name: ordinary, namespace: web}
spec: {type: ExternalName, externalName: api.example.test}
---
apiVersion: v1
kind: Endpoints
metadata: {name: leader-lock, namespace: web}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: ordinary, namespace: web, annotations: {test/only: istio-gateway}}
spec:
  hosts: [site]
  http:
    - {route: [{destination: {host: site}}], mirror: {host: blog}, headers: {request: {set: {x-region: west}}}}
    - {route: [{destination: {host: payments.mcp-finance.svc.cluster.local}}], timeout: 5s}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: own-pods-name-their-agent, namespace: web, annotations: {test/only: istio-gateway}}
spec:
  hosts: [partner.example.test]
  exportTo: ["."]
  http: [{route: [{destination: {host: partner.example.test}}], headers: {request: {set: {x-mcp-agent-id: helper}}}}]
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: ordinary, namespace: web, annotations: {test/only: istio-gateway}}
spec:
  hosts: [api.example.test]
  exportTo: ["."]
  ports: [{name: tls, number: 443, protocol: TLS}]
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: {name: for-own-sidecars, namespace: web, annotations: {test/only: istio-gateway}}
spec: {priority: 1}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: ordinary, namespace: web, annotations: {test/only: envoy-gateway}}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: site}]
  jwt: {providers: [{name: idp, localJWKS: {type: Inline, inline: 'JWKS'}, claimToHeaders: [{claim: sub, header: x-user}]}]}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata: {name: ordinary, namespace: mcp-hr, annotations: {test/only: envoy-gateway}}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: records}]
  retry: {numRetries: 2}
