# Faults of Istio's gateway, and of the sidecar of tools/ledger. faults.yaml describes the fields.

- check: proxy-target
  says: "WasmPlugin tools/toolgate-ledger: no running pod has its labels"
  set: {WasmPlugin tools/toolgate-ledger: {/spec/selector/matchLabels: {app: other}}}
- check: proxy-plugin
  says: "WasmPlugin gateways/toolgate-mcp: it fails open"
  set: {WasmPlugin gateways/toolgate-mcp: {/spec/failStrategy: FAIL_OPEN}}
- check: proxy-plugin
  says: "WasmPlugin gateways/toolgate-mcp: the filter refuses its settings: unknown field `namespace`"
  only: rendered
  set: {WasmPlugin gateways/toolgate-mcp: {/spec/pluginConfig/namespace: [a]}}
- check: proxy-plugin
  says: "WasmPlugin gateways/toolgate-mcp: bindMcpSessions is off"
  only: rendered
  set: {WasmPlugin gateways/toolgate-mcp: {/spec/pluginConfig/bindMcpSessions: false}}
- check: proxy-plugin
  says: "WasmPlugin gateways/toolgate-mcp: refuseUnnamed is off"
  only: rendered
  set: {WasmPlugin gateways/toolgate-mcp: {/spec/pluginConfig/refuseUnnamed: false}}
- check: proxy-plugin
  only: rendered
  set: {WasmPlugin gateways/toolgate-mcp: {/spec/pluginConfig/refuseUnnamed: null, /spec/pluginConfig/bindMcpSessions: null}}
- check: proxy-plugin
  says: "WasmPlugin gateways/toolgate attaches toolgate to the same proxy"
  only: rendered
  add:
    - apiVersion: extensions.istio.io/v1alpha1
      kind: WasmPlugin
      metadata: {name: toolgate, namespace: gateways}
      spec: {targetRefs: [{kind: Gateway, name: mcp}], pluginConfig: {policySync: {cluster: other}}}
- check: proxy-patches
  says: "WasmPlugin gateways/toolgate-mcp: there is no EnvoyFilter"
  remove: [EnvoyFilter gateways/toolgate-mcp]
- check: proxy-patches
  says: "EnvoyFilter tools/toolgate-ledger: it does not select the proxy"
  set: {EnvoyFilter tools/toolgate-ledger: {/spec/workloadSelector/labels: {app: other}}}
- check: proxy-policy-sync
  says: "its proxy has no variable TOOLGATE_SYNC_TOKEN"
  set:
    WasmPlugin gateways/toolgate-mcp:
      /spec/pluginConfig/policySync/token: null
      /spec/vmConfig: {env: [{name: TOOLGATE_SYNC_TOKEN, valueFrom: HOST}]}
- check: istio-jwt
  says: "RequestAuthentication gateways/tokens: Istio removes tokens of https://idp.example.test"
  add:
    - &tokens
      apiVersion: security.istio.io/v1
      kind: RequestAuthentication
      metadata: {name: tokens, namespace: gateways}
      spec: {jwtRules: [{issuer: "https://idp.example.test", jwks: 'JWKS'}]}
- check: istio-jwt
  add: [{<<: *tokens, spec: {jwtRules: [{issuer: "https://idp.example.test", jwks: 'JWKS', forwardOriginalToken: true}]}}]
- check: server-trusted-peers
  says: "MCPServer mcp-finance/payments: it is in `header` mode"
  set: {WasmPlugin gateways/toolgate-mcp: {/spec/pluginConfig/trustedPeers: null}}

- check: sidecar-pods
  says: "it serves MCPServer tools/ledger, but lacks the labels"
  set: {WasmPlugin tools/toolgate-ledger: {/spec/selector/matchLabels: {app: ledger, version: v2}}}
- check: sidecar-pods
  says: "Pod tools/bare: it has no Istio sidecar"
  add:
    - apiVersion: v1
      kind: Pod
      metadata: {name: bare, namespace: tools, labels: {app: ledger, sidecar.istio.io/inject: "false"}}
      spec: {containers: [{name: server, image: test/forward}]}
- check: sidecar-protocol
  says: "Service tools/older: it declares the server's port 8080 as TCP"
  add:
    - &older
      apiVersion: v1
      kind: Service
      metadata: {name: older, namespace: tools}
      spec: {selector: {app: ledger}, ports: [{name: tcp-mcp, port: 9000, targetPort: 8080}]}
- check: sidecar-protocol
  add: [{<<: *older, spec: {selector: {app: ledger}, ports: [{name: tcp-other, port: 8080, targetPort: 9090}]}}]
- check: sidecar-ports
  says: "WasmPlugin tools/toolgate-ledger: its `match` leaves out the server's container port 8080"
  set: {WasmPlugin tools/toolgate-ledger: {/spec/match/0/ports: [{number: 80}]}}
- check: sidecar-ports
  says: "WasmPlugin tools/toolgate-ledger: it exempts the server's container port 8080"
  set: {WasmPlugin tools/toolgate-ledger: {/spec/pluginConfig/exemptPorts: [8080]}}
- check: sidecar-ports
  says: "Pod tools/excluded: its annotation traffic.sidecar.istio.io/excludeInboundPorts"
  add:
    - apiVersion: v1
      kind: Pod
      metadata:
        name: excluded
        namespace: tools
        labels: {app: ledger}
        annotations: {traffic.sidecar.istio.io/excludeInboundPorts: "9090,8080"}
      spec: {containers: [{name: server, image: test/forward}]}
- check: sidecar-egress
  says: "Sidecar tools/default: its egress hides policy-sync"
  add:
    - &narrow
      apiVersion: networking.istio.io/v1
      kind: Sidecar
      metadata: {name: default, namespace: tools}
      spec: {egress: [{hosts: ["./*", "istio-system/*"]}]}
  set: &istios-cluster
    WasmPlugin tools/toolgate-ledger:
      /spec/pluginConfig/policySync/cluster: outbound|9710||toolgate-policy-sync.toolgate-system.svc.cluster.local
- check: sidecar-egress
  add: [{<<: *narrow, spec: {egress: [{hosts: ["toolgate-system/*"]}]}}]
  set: *istios-cluster
# The chart gives a sidecar a cluster of its own.
- check: sidecar-egress
  add: [*narrow]

- check: bypass-mirror
  says: "VirtualService web/tenant: it mirrors requests to MCPServer mcp-finance/payments"
  add:
    - &classic
      apiVersion: networking.istio.io/v1
      kind: Gateway
      metadata: {name: classic, namespace: gateways}
      spec:
        selector: {gateway.networking.k8s.io/gateway-name: mcp}
        servers:
          - {port: {name: http, number: 80, protocol: HTTP}, hosts: [tenant.example.test]}
          - {port: {name: tcp, number: 9000, protocol: TCP}, hosts: [tenant.example.test]}
    - &tenant
      apiVersion: networking.istio.io/v1
      kind: VirtualService
      metadata: {name: tenant, namespace: web}
      spec:
        hosts: [tenant.example.test]
        gateways: [gateways/classic]
        http: [{route: [{destination: {host: site}}], mirror: {host: payments.mcp-finance.svc.cluster.local}}]
- check: bypass-identity-header
  says: "VirtualService web/tenant: it writes the header x-mcp-human-id, which MCPServer mcp-hr/notes"
  add:
    - *classic
    - <<: *tenant
      spec:
        hosts: [tenant.example.test]
        gateways: [gateways/classic]
        http: [{delegate: {name: inner, namespace: mcp-hr}, headers: {request: {set: {x-mcp-human-id: a}}}}]
    - {<<: *tenant, metadata: {name: inner, namespace: mcp-hr}, spec: {http: [{route: [{destination: {host: notes}}]}]}}
- check: bypass-tcp-route
  says: "VirtualService web/tenant: it forwards connections to MCPServer mcp-finance/payments"
  add: &tcp
    - *classic
    - <<: *tenant
      spec:
        hosts: [tenant.example.test]
        gateways: [gateways/classic]
        tcp: [{route: [{destination: {host: payments.mcp-finance.svc.cluster.local}}]}]
- check: bypass-passthrough
  says: "Gateway.networking.istio.io gateways/classic: AUTO_PASSTHROUGH"
  add:
    - <<: *classic
      spec:
        selector: {gateway.networking.k8s.io/gateway-name: mcp}
        servers: [{port: {name: tls, number: 15443, protocol: TLS}, hosts: ["*.local"], tls: {mode: AUTO_PASSTHROUGH}}]
- check: bypass-alias
  says: "ServiceEntry web/alias: it leads to MCPServer mcp-finance/payments"
  add:
    - &entry
      apiVersion: networking.istio.io/v1
      kind: ServiceEntry
      metadata: {name: alias, namespace: web}
      spec: &to-payments
        hosts: [alias.example.test]
        ports: [{name: http, number: 80, targetPort: 8080, protocol: HTTP}]
        resolution: STATIC
        endpoints: [{address: PAYMENTS_IP}]
- check: bypass-alias
  says: "ServiceEntry web/alias: it leads to MCPServer mcp-hr/notes at notes.mcp-hr"
  add: [{<<: *entry, spec: {<<: *to-payments, resolution: DNS, endpoints: [{address: notes.mcp-hr}]}}]
# A tenant cannot hide an alias by claiming to have a sidecar for the server.
- check: bypass-alias
  says: "ServiceEntry web/alias: it leads to MCPServer mcp-finance/payments"
  only: rendered
  add:
    - *entry
    - apiVersion: extensions.istio.io/v1alpha1
      kind: WasmPlugin
      metadata: {name: toolgate, namespace: web}
      spec: {pluginConfig: {policySync: {cluster: other}, server: mcp-finance/payments}}
# The gateway cannot see the first of these, and the second leads to no server.
- check: bypass-alias
  add: [{<<: *entry, spec: {<<: *to-payments, exportTo: ["."]}}]
- check: bypass-alias
  add: [{<<: *entry, spec: {<<: *to-payments, endpoints: [{address: BLOG_IP}]}}]
- check: bypass-alias
  says: "WorkloadEntry web/alias: it leads to MCPServer mcp-finance/payments"
  add: [{<<: *entry, kind: WorkloadEntry, spec: {address: PAYMENTS_IP, labels: {app: blog}}}]
- check: bypass-plugin
  says: "EnvoyFilter gateways/other: it removes or replaces a filter of WasmPlugin gateways/toolgate-mcp"
  add:
    - &no-guard
      apiVersion: networking.istio.io/v1alpha3
      kind: EnvoyFilter
      metadata: {name: other, namespace: gateways}
      spec:
        priority: 2000
        configPatches:
          - applyTo: HTTP_FILTER
            patch: {operation: REMOVE}
            match:
              listener:
                filterChain:
                  filter: {name: envoy.filters.network.http_connection_manager, subFilter: {name: toolgate.route-guard}}
# No proxy with the filter is in this namespace.
- check: bypass-plugin
  add: [{<<: *no-guard, metadata: {name: other, namespace: web}}]
- check: bypass-plugin
  says: "WasmPlugin tools/other: it acts in the proxy of WasmPlugin tools/toolgate-ledger"
  only: rendered
  add: [{apiVersion: extensions.istio.io/v1alpha1, kind: WasmPlugin, metadata: {name: other, namespace: tools}, spec: {url: "oci://other"}}]

- {check: envoy-neighbours, admin: gateway, says: the route guard does not follow toolgate's filter, add: [*no-guard]}
- {check: envoy-tcp, admin: gateway, says: it forwards connections to mcp-finance/payments, add: *tcp}
- check: envoy-filter
  admin: sidecar
  says: it leads to tools/ledger without toolgate's filter
  set: {WasmPlugin tools/toolgate-ledger: {/spec/match/0/ports: [{number: 80}]}}
- check: envoy-policy
  admin: sidecar
  says: Envoy has no cluster outbound|9710
  add: [*narrow]
  set: *istios-cluster
- check: envoy-policy
  admin: gateway
  says: the filter has no policy
  set:
    WasmPlugin gateways/toolgate-mcp:
      /spec/pluginConfig/policySync/token: a-wrong-token
      /spec/pluginConfig/namespaces: [mcp-hr, mcp-finance]
      /spec/url: http://MODULES/other.wasm
      /spec/sha256: OTHER_SHA256
- check: envoy-module
  admin: gateway
  says: it runs the module OTHER_SHA256, but policy-sync was built with
  set: {WasmPlugin gateways/toolgate-mcp: {/spec/url: "http://MODULES/other.wasm", /spec/sha256: OTHER_SHA256}}
- check: call
  says: Envoy's RBAC filter refused it
  only: live
  add:
    - apiVersion: security.istio.io/v1
      kind: AuthorizationPolicy
      metadata: {name: nobody, namespace: gateways}
      spec: {action: DENY, rules: [{}]}
# Envoy's count of restarts does not fall again, so this one is last.
- check: envoy-vms
  admin: gateway
  says: a VM has failed and been restarted
  set: {WasmPlugin gateways/toolgate-mcp: {/spec/url: "http://MODULES/trapping.wasm", /spec/sha256: TRAPPING_SHA256}}
