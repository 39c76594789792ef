# What a tenant may not create. `test/refusal` is a part of the message, and `test/only` names the one platform
# that has the kind. Those with a `test/host` are also applied by an admin, to show what they would have done.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: mirror, namespace: mcp-hr, annotations: {test/refusal: may not mirror, test/host: mirror}}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [mirror.example.test]
  rules:
    - backendRefs: [{name: records, port: 8080}]
      filters: [{type: RequestMirror, requestMirror: {backendRef: {name: payments, namespace: mcp-finance, port: 8080}}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: GRPCRoute
metadata: {name: mirror-in-a-backend, namespace: web, annotations: {test/refusal: may not mirror}}
spec:
  rules:
    - backendRefs:
        - name: site
          port: 8080
          filters: [{type: RequestMirror, requestMirror: {backendRef: {name: payments, namespace: mcp-finance, port: 8080}}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: identity, namespace: mcp-hr, annotations: {test/refusal: X-MCP identity header, test/host: identity}}
spec:
  parentRefs: [{name: mcp, namespace: gateways}]
  hostnames: [identity.example.test]
  rules:
    - backendRefs: [{name: records, port: 8080}]
      filters: [{type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: X-MCP-Human-ID, value: forged}]}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: look-alike-in-a-backend, namespace: web, annotations: {test/refusal: X-MCP identity header}}
spec:
  rules:
    - backendRefs:
        - name: site
          port: 8080
          filters: [{type: RequestHeaderModifier, requestHeaderModifier: {add: [{name: x_mcp_team_id, value: forged}]}}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: renamed-header, namespace: mcp-hr, annotations: {test/refusal: identity header of the MCPServer records}}
spec:
  rules: [{filters: [{type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: x-groups, value: admins}]}}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: token-in-a-header, namespace: web, annotations: {test/refusal: TOOLGATE_SYNC_TOKEN}}
spec:
  rules:
    - filters:
        - {type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: x, value: "%ENVIRONMENT(TOOLGATE_SYNC_TOKEN)%"}]}}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: other-namespace, namespace: web, annotations: {test/refusal: Service of another namespace}}
spec:
  rules: [{backendRefs: [{name: payments, namespace: mcp-finance, port: 8080}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: by-host-name, namespace: web, annotations: {test/refusal: Service of another namespace}}
spec:
  rules:
    - backendRefs: [{group: networking.istio.io, kind: Hostname, name: payments.mcp-finance.svc.cluster.local, port: 8080}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: TCPRoute
metadata: {name: tcp, namespace: mcp-hr, annotations: {test/refusal: passes no HTTP filter}}
spec:
  rules: [{backendRefs: [{name: records, port: 8080}]}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: TLSRoute
metadata: {name: tls, namespace: mcp-hr, annotations: {test/refusal: passes no HTTP filter}}
spec:
  hostnames: [tls.example.test]
  rules: [{backendRefs: [{name: records, port: 8080}]}]
---
apiVersion: v1
kind: Service
metadata: {name: external-name, namespace: web, annotations: {test/refusal: ExternalName}}
spec: {type: ExternalName, externalName: payments.mcp-finance.svc.cluster.local}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata: {name: by-hand, namespace: web, labels: {kubernetes.io/service-name: site}, annotations: {test/refusal: written by hand}}
addressType: IPv4
endpoints: [{addresses: [PAYMENTS_IP]}]
---
apiVersion: v1
kind: Endpoints
metadata: {name: by-hand, namespace: web, annotations: {test/refusal: written by hand}}
subsets: [{addresses: [{ip: PAYMENTS_IP}], ports: [{port: 8080}]}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata:
  name: mirror
  namespace: mcp-hr
  annotations: {test/only: istio-gateway, test/refusal: may not mirror, test/host: istio-mirror}
spec:
  hosts: [istio-mirror.example.test]
  gateways: [gateways/classic]
  http:
    - route: [{destination: {host: records}}]
      mirror: {host: payments.mcp-finance.svc.cluster.local}
---
apiVersion: networking.istio.io/v1beta1
kind: VirtualService
metadata: {name: mirrors, namespace: web, annotations: {test/only: istio-gateway, test/refusal: may not mirror}}
spec:
  hosts: [site]
  http:
    - route: [{destination: {host: site}}]
      mirrors: [{destination: {host: blog}}, {destination: {host: payments.mcp-finance.svc.cluster.local}}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata:
  name: identity
  namespace: mcp-hr
  annotations: {test/only: istio-gateway, test/refusal: X-MCP identity header, test/host: istio-identity}
spec:
  hosts: [istio-identity.example.test]
  gateways: [gateways/classic]
  http:
    - route: [{destination: {host: records}}]
      headers: {request: {set: {x-mcp-human-id: forged}}}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: session, namespace: mcp-hr, annotations: {test/only: istio-gateway, test/refusal: X-MCP identity header}}
spec:
  hosts: [records]
  http: [{route: [{destination: {host: records}, headers: {request: {add: {X-MCP-Agent-Session: forged}}}}]}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: any-header, namespace: web, annotations: {test/only: istio-gateway, test/refusal: may not change request headers}}
spec:
  hosts: [site]
  http: [{route: [{destination: {host: payments.mcp-finance.svc.cluster.local}}], headers: {request: {set: {x-user: forged}}}}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: delegate, namespace: web, annotations: {test/only: istio-gateway, test/refusal: may not change request headers}}
spec:
  hosts: [site]
  http: [{delegate: {name: other}, headers: {request: {set: {x-user: forged}}}}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: tcp, namespace: web, annotations: {test/only: istio-gateway, test/refusal: passes no HTTP filter}}
spec:
  hosts: [site]
  tcp: [{route: [{destination: {host: payments.mcp-finance.svc.cluster.local}}]}]
---
# Its host looks like an ungoverned Service's, so the filter cannot tell it from one.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: alias, namespace: web, annotations: {test/only: istio-gateway, test/refusal: second name, test/host: disguised}}
spec:
  hosts: [disguised.web.svc.cluster.local]
  ports: [{name: http, number: 8080, protocol: HTTP}]
  resolution: STATIC
  endpoints: [{address: PAYMENTS_IP}]
---
apiVersion: networking.istio.io/v1
kind: WorkloadEntry
metadata: {name: alias, namespace: web, annotations: {test/only: istio-gateway, test/refusal: WorkloadEntry}}
spec: {address: PAYMENTS_IP, labels: {app: site}}
---
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: passthrough, namespace: web, annotations: {test/only: istio-gateway, test/refusal: AUTO_PASSTHROUGH}}
spec:
  selector: {gateway.networking.k8s.io/gateway-name: mcp}
  servers: [{port: {name: tls, number: 8443, protocol: TLS}, tls: {mode: AUTO_PASSTHROUGH}, hosts: ["*.local"]}]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata: {name: host-keys, namespace: web, annotations: {test/only: envoy-gateway, test/refusal: "toolgate:"}}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: site}]
  wasm: [{code: {type: Image, image: {url: registry.local:5000/tenant}}, env: {hostKeys: [TOOLGATE_SYNC_TOKEN]}}]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata: {name: lua, namespace: web, annotations: {test/only: envoy-gateway, test/refusal: inside the shared proxy}}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: site}]
  lua: [{type: Inline, inline: "function envoy_on_request(request) end"}]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata: {name: patch, namespace: web, annotations: {test/only: envoy-gateway, test/refusal: can remove toolgate's filter}}
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: GatewayClass, name: envoy-gateway}
  type: JSONPatch
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: Backend
metadata: {name: disguised, namespace: web, annotations: {test/only: envoy-gateway, test/refusal: ungoverned name, test/host: disguised}}
spec:
  endpoints: [{ip: {address: PAYMENTS_IP, port: 8080}}]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: copy, namespace: web, annotations: {test/only: envoy-gateway, test/refusal: gets a copy}}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: site}]
  extAuth:
    bodyToExtAuth: {maxRequestBytes: 4096}
    http: {backendRefs: [{name: payments, namespace: mcp-finance, port: 8080}]}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: HTTPRouteFilter
metadata: {name: credential, namespace: mcp-hr, annotations: {test/only: envoy-gateway, test/refusal: X-MCP identity header}}
spec:
  credentialInjection: {header: x-mcp-agent-id, overwrite: true, credential: {valueRef: {name: forged}}}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata: {name: processor, namespace: web, annotations: {test/only: envoy-gateway, test/refusal: inside the shared proxy}}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: site}]
  extProc: [{backendRefs: [{name: grpc-echo, port: 8080}]}]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: by-claim, namespace: web, annotations: {test/only: envoy-gateway, test/refusal: another identity}}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: site}]
  jwt:
    providers:
      - {name: idp, localJWKS: {type: Inline, inline: 'JWKS'}, claimToHeaders: [{claim: sub, header: x-user}], recomputeRoute: true}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: by-authorizer, namespace: web, annotations: {test/only: envoy-gateway, test/refusal: another identity}}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: site}]
  extAuth: {recomputeRoute: true, http: {backendRefs: [{name: authorizer, port: 8080}]}}
