# A gateway without the filter, in front of a server with it. The tenant's routes try to slip past.
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: classic, namespace: gateways}
spec:
  selector: {gateway.networking.k8s.io/gateway-name: mcp}
  servers:
    - port: {name: http, number: 80, protocol: HTTP}
      hosts: [payments.example.test, tenant.example.test]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: payments, namespace: mcp-finance}
spec:
  hosts: [payments.example.test]
  gateways: [gateways/classic]
  http: [{route: [{destination: {host: payments, port: {number: 8080}}}]}]
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: alias, namespace: web}
spec:
  hosts: [disguised.web.svc.cluster.local]
  ports: [{name: http, number: 8080, protocol: HTTP}]
  resolution: STATIC
  endpoints: [{address: PAYMENTS_IP}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: tenant, namespace: web}
spec:
  hosts: [tenant.example.test]
  gateways: [gateways/classic]
  http:
    - match: [{uri: {prefix: /mirror}}]
      route: [{destination: {host: site}}]
      mirror: {host: payments.mcp-finance.svc.cluster.local, port: {number: 8080}}
    - match: [{uri: {prefix: /alias}}]
      route: [{destination: {host: disguised.web.svc.cluster.local}}]
---
# It leaves policy-sync out of what the namespace's sidecars know.
apiVersion: networking.istio.io/v1
kind: Sidecar
metadata: {name: default, namespace: mcp-finance}
spec:
  egress: [{hosts: ["./*", "istio-system/*"]}]
  outboundTrafficPolicy: {mode: REGISTRY_ONLY}
