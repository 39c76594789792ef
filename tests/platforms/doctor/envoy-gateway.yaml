# Faults of Envoy Gateway. faults.yaml describes the fields.

- check: proxy-target
  says: "the Gateway gateways/absent that it names does not exist"
  set: {EnvoyExtensionPolicy gateways/toolgate-mcp: {/spec/targetRefs/0/name: absent}}
- check: proxy-plugin
  says: "EnvoyExtensionPolicy gateways/toolgate-mcp: it is not accepted"
  only: live
  set:
    EnvoyExtensionPolicy gateways/toolgate-mcp:
      /spec/wasm/0/code: {type: HTTP, http: {url: "http://MODULES/other.wasm", sha256: TRAPPING_SHA256}}
- check: proxy-plugin
  says: "EnvoyExtensionPolicy gateways/toolgate-mcp: it fails open"
  set: {EnvoyExtensionPolicy gateways/toolgate-mcp: {/spec/wasm/0/failOpen: true}}
- check: proxy-patches
  says: "there is no EnvoyPatchPolicy"
  remove: [EnvoyPatchPolicy gateways/toolgate-mcp]
- check: proxy-policy-sync
  says: "it polls other.web.svc.cluster.local, which is no policy-sync"
  set: {EnvoyExtensionPolicy gateways/toolgate-mcp: {/spec/wasm/0/config/policySync/cluster: toolgate/other.web.svc.cluster.local}}
- check: server-trusted-peers
  says: "MCPServer mcp-hr/records: it is in `header` mode"
  set: {EnvoyExtensionPolicy gateways/toolgate-mcp: {/spec/wasm/0/config/trustedPeers: [127.0.0.1, "::1"]}}

- check: eg-stat-name
  says: "EnvoyProxy gateways/toolgate-mcp: it is in effect for Gateway gateways/mcp and lacks toolgate's clusterStatName"
  set: &no-stat-name {EnvoyProxy gateways/toolgate-mcp: {/spec/telemetry/metrics: null}}
- check: eg-stat-name
  says: "Gateway gateways/mcp: it refers to no EnvoyProxy"
  set: {Gateway gateways/mcp: {/spec/infrastructure: null}}
# The class's EnvoyProxy is in effect for a Gateway that has none.
- check: eg-stat-name
  set:
    Gateway gateways/mcp: {/spec/infrastructure: null}
    GatewayClass envoy-gateway: &of-class
      /spec/parametersRef: {group: gateway.envoyproxy.io, kind: EnvoyProxy, name: toolgate-mcp, namespace: gateways}
- check: eg-patch-policy
  says: "EnvoyPatchPolicy gateways/toolgate-mcp: it is not Programmed"
  only: live
  set: {EnvoyPatchPolicy gateways/toolgate-mcp: {/spec/jsonPatches/0/operation/value/type: absent}}
- check: proxy-plugin
  says: "it fetches the module over plain HTTP, and checks no checksum"
  only: rendered
  set: {EnvoyExtensionPolicy gateways/toolgate-mcp: {/spec/wasm/0/code/http/sha256: null}}
- check: eg-patch-policy
  says: "patch policies are disabled"
  only: rendered
  set:
    EnvoyPatchPolicy gateways/toolgate-mcp:
      /status/ancestors/0/conditions: [{type: Accepted, status: "False", reason: Disabled}]
- check: eg-listeners
  says: "Gateway gateways/mcp: the listener third on port 8081 has none of toolgate's patches"
  set: &third-port
    Gateway gateways/mcp:
      /spec/listeners/2: {name: third, protocol: HTTP, port: 8081, allowedRoutes: {namespaces: {from: All}}}
# Listeners on one port are one listener in Envoy.
- check: eg-listeners
  set: {Gateway gateways/mcp: {/spec/listeners/2: {name: third, protocol: HTTP, port: 80, hostname: third.example.test}}}
- check: eg-filter-order
  says: "its filterOrder puts envoy.filters.http.wasm before envoy.filters.http.ext_authz"
  set: {EnvoyProxy gateways/toolgate-mcp: {/spec/filterOrder: [{name: envoy.filters.http.wasm, before: envoy.filters.http.ext_authz}]}}
- check: eg-filter-order
  says: "its filterOrder puts envoy.filters.http.lua after envoy.filters.http.wasm"
  set: {EnvoyProxy gateways/toolgate-mcp: {/spec/filterOrder: [{name: envoy.filters.http.lua, after: envoy.filters.http.wasm}]}}
- check: eg-filter-order
  set: {EnvoyProxy gateways/toolgate-mcp: {/spec/filterOrder: [{name: envoy.filters.http.cors, after: envoy.filters.http.jwt_authn}]}}

- check: bypass-tcp-route
  says: "TCPRoute mcp-hr/raw: it forwards connections to MCPServer mcp-hr/notes"
  set: &tcp-port
    Gateway gateways/mcp:
      /spec/listeners/2: {name: raw, protocol: TCP, port: 9000, allowedRoutes: {namespaces: {from: All}}}
  add: &tcp-route
    - apiVersion: gateway.networking.k8s.io/v1
      kind: TCPRoute
      metadata: {name: raw, namespace: mcp-hr}
      spec: {parentRefs: [{name: mcp, namespace: gateways, sectionName: raw}], rules: [{backendRefs: [{name: notes, port: 8080}]}]}
- check: bypass-alias
  says: "Backend web/alias: it leads to MCPServer mcp-finance/payments"
  add:
    - &backend
      apiVersion: gateway.envoyproxy.io/v1alpha1
      kind: Backend
      metadata: {name: alias, namespace: web}
      spec: {endpoints: [{ip: {address: PAYMENTS_IP, port: 8080}}]}
- check: bypass-alias
  says: "Backend web/alias: it leads to MCPServer mcp-hr/notes"
  add: [{<<: *backend, spec: {type: DynamicResolver}}]
- check: bypass-alias
  add: [{<<: *backend, spec: {endpoints: [{fqdn: {hostname: blog.web.svc.cluster.local, port: 8080}}]}}]
- check: bypass-ext-auth
  says: "SecurityPolicy web/copy: its extAuth sends a copy of each request to MCPServer mcp-finance/payments"
  add:
    - apiVersion: gateway.envoyproxy.io/v1alpha1
      kind: SecurityPolicy
      metadata: {name: copy, namespace: web}
      spec:
        targetRefs: &site [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: site}]
        extAuth: {http: {backendRefs: [{name: payments, namespace: mcp-finance, port: 8080}]}}
- check: bypass-plugin
  says: "EnvoyExtensionPolicy web/own: it acts in the proxy of EnvoyExtensionPolicy gateways/toolgate-mcp"
  add:
    - &own
      apiVersion: gateway.envoyproxy.io/v1alpha1
      kind: EnvoyExtensionPolicy
      metadata: {name: own, namespace: web}
      spec: {targetRefs: *site, lua: [{type: Inline, inline: "function envoy_on_request(request) end"}]}
- check: bypass-plugin
  says: "EnvoyExtensionPolicy web/own: it acts in the proxy"
  add: [{<<: *own, spec: {targetRefs: *site, extProc: [{backendRefs: [{name: grpc-echo, port: 8080}]}]}}]
- check: bypass-plugin
  says: "SecurityPolicy web/own: it acts in the proxy"
  add:
    - <<: *own
      kind: SecurityPolicy
      spec: {targetRefs: *site, extAuth: {recomputeRoute: true, http: {backendRefs: [{name: authorizer, port: 8080}]}}}
# A plugin does not become toolgate's by copying its settings.
- check: bypass-token
  says: "EnvoyExtensionPolicy web/own: it names TOOLGATE_SYNC_TOKEN"
  only: rendered
  add: [{<<: *own, spec: {targetRefs: *site, wasm: [{env: {hostKeys: [TOOLGATE_SYNC_TOKEN]}, config: {policySync: {}}}]}}]

- {check: envoy-filter, admin: gateway, says: does not give its backends, set: *no-stat-name}
- {check: envoy-neighbours, admin: gateway, says: "listener gateways/mcp/third: the route guard does not follow", set: *third-port}
- {check: envoy-tcp, admin: gateway, says: it forwards connections to mcp-hr/notes, set: *tcp-port, add: *tcp-route}
# On a listener without the patches, a route's own policy turns the filter off.
- check: envoy-filter
  admin: gateway
  says: "listener gateways/mcp/third: the filter is disabled on the route httproute/mcp-hr/notes"
  set: *third-port
  add:
    - <<: *own
      metadata: {name: own, namespace: mcp-hr}
      spec:
        targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: notes}]
        lua: [{type: Inline, inline: "function envoy_on_request(request) end"}]
- check: envoy-policy
  admin: gateway
  says: s old, so a revoked grant may still work
  set: {Deployment toolgate-system/toolgate-policy-sync: {/spec/replicas: 0}}
- check: envoy-module
  admin: gateway
  says: it runs the module OTHER_SHA256, but policy-sync was built with
  set:
    EnvoyExtensionPolicy gateways/toolgate-mcp:
      /spec/wasm/0/code: {type: HTTP, http: {url: "http://MODULES/other.wasm", sha256: OTHER_SHA256}}
- check: call
  says: Envoy answered with an empty 404
  only: live
  remove: [HTTPRoute mcp-finance/payments]
# A running Envoy would keep its old VMs, so the EnvoyProxy is changed too, which replaces the pod.
- check: envoy-vms
  admin: gateway
  says: VMs poll policy-sync, so a worker may be answering 503
  set:
    EnvoyProxy gateways/toolgate-mcp: {/spec/concurrency: 2}
    EnvoyExtensionPolicy gateways/toolgate-mcp:
      /spec/wasm/0/code: {type: HTTP, http: {url: "http://MODULES/trapping.wasm", sha256: TRAPPING_SHA256}}
# Envoy Gateway replaces the proxy's Deployment, so this one is last.
- check: eg-merge-gateways
  says: "EnvoyProxy gateways/toolgate-mcp: it sets mergeGateways"
  set: {EnvoyProxy gateways/toolgate-mcp: {/spec/mergeGateways: true}, GatewayClass envoy-gateway: *of-class}
