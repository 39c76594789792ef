# Faults that are the same on every platform. Two tests apply each to a sound install: a quick one on the rendered
# chart (lib/doctor/src/tests), and one on real control planes (../doctor.rs).
#
#   check     the check that must report it
#   says      words of the finding, which starts with the object's name. Without them, the check must pass
#   add       objects to create
#   set       for each object, values by JSON pointer. Null removes a field
#   remove    objects to delete
#   only      `rendered` or `live`, if the other test cannot make this fault
#   admin     the proxy whose admin address doctor is given
#
# PAYMENTS_IP and BLOG_IP stand for the addresses of those pods.

- check: crds
  says: "mcpservers.mcpruntime.org: it lacks spec.owner"
  set:
    CustomResourceDefinition mcpservers.mcpruntime.org:
      /spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/owner: null
- check: crds
  says: "mcpaccessgrants.mcpruntime.org: it is not installed"
  only: rendered
  remove: [CustomResourceDefinition mcpaccessgrants.mcpruntime.org]
- check: policy-sync
  says: "Service toolgate-system/toolgate-policy-sync: it has no ready endpoint"
  only: live
  set: {Service toolgate-system/toolgate-policy-sync: {/spec/selector: {app: other}}}
- check: policy-sync
  says: "Deployment toolgate-system/toolgate-policy-sync: 0 of 2 replicas are ready"
  only: rendered
  set: {Deployment toolgate-system/toolgate-policy-sync: {/status: null}}
- check: policy-sync
  says: "no Deployment has the labels"
  only: rendered
  remove: [Deployment toolgate-system/toolgate-policy-sync]
- check: rbac
  says: "toolgate-policy-sync: its service account may not watch clusterplatformroles across the cluster"
  only: live
  set: {ClusterRole toolgate-policy-sync: {/rules/0/verbs: [get, list]}}
- check: admission
  says: "ValidatingAdmissionPolicy toolgate-routes: it has no binding"
  remove: [ValidatingAdmissionPolicyBinding toolgate-routes]
- check: admission
  says: "ValidatingAdmissionPolicy toolgate-token: it is not installed"
  remove: [ValidatingAdmissionPolicy toolgate-token]
- check: admission
  says: "ValidatingAdmissionPolicyBinding toolgate-token: it reports what the policy matches, and refuses nothing"
  set: {ValidatingAdmissionPolicyBinding toolgate-token: {/spec/validationActions: [Warn]}}
- check: proxy-target
  says: "the Gateway gateways/mcp that it names does not exist"
  only: rendered
  remove: [Gateway gateways/mcp]

- check: bypass-mirror
  says: "HTTPRoute mcp-hr/records: it mirrors requests to MCPServer mcp-hr/notes"
  set:
    HTTPRoute mcp-hr/records:
      /spec/rules/0/filters: [{type: RequestMirror, requestMirror: {backendRef: {name: notes, port: 8080}}}]
- check: bypass-mirror
  says: "HTTPRoute web/site: it mirrors requests to MCPServer mcp-finance/payments"
  set:
    HTTPRoute web/site:
      /spec/rules/0/filters/0/requestMirror/backendRef: {name: payments-canary, namespace: mcp-finance, port: 8080}
# No ReferenceGrant allows this mirror, so it reaches nothing.
- check: bypass-mirror
  set: {HTTPRoute web/site: {/spec/rules/0/filters/0/requestMirror/backendRef: {name: notes, namespace: mcp-hr, port: 8080}}}
- check: bypass-gateway
  says: "HTTPRoute mcp-hr/notes: it leads to MCPServer mcp-hr/notes through Gateway web/other"
  add:
    - apiVersion: gateway.networking.k8s.io/v1
      kind: Gateway
      metadata: {name: other, namespace: web}
      spec: {gatewayClassName: other, listeners: [{name: http, protocol: HTTP, port: 80, allowedRoutes: {namespaces: {from: All}}}]}
  set: {HTTPRoute mcp-hr/notes: {/spec/parentRefs: [{name: mcp, namespace: gateways}, {name: other, namespace: web}]}}
- check: bypass-foreign-route
  says: "HTTPRoute web/site: it leads to MCPServer mcp-finance/payments from another namespace"
  set: {HTTPRoute web/site: {/spec/rules/0: {backendRefs: [{name: payments, namespace: mcp-finance, port: 8080}]}}}
- check: bypass-alias
  says: "Service web/alias: it leads to MCPServer mcp-finance/payments"
  add:
    - apiVersion: v1
      kind: Service
      metadata: {name: alias, namespace: web}
      spec: {type: ExternalName, externalName: payments.mcp-finance.svc.cluster.local.}
- check: bypass-alias
  says: "EndpointSlice web/by-hand: it leads to MCPServer mcp-finance/payments"
  add:
    - &slice
      apiVersion: discovery.k8s.io/v1
      kind: EndpointSlice
      metadata: {name: by-hand, namespace: web, labels: {kubernetes.io/service-name: blog}}
      addressType: IPv4
      ports: [{name: mcp, port: 8080}]
      endpoints: [{addresses: [PAYMENTS_IP]}]
# Another port of the server's pod is not the server.
- check: bypass-alias
  add: [{<<: *slice, ports: [{name: metrics, port: 9090}]}]
- check: bypass-second-service
  says: "Service mcp-hr/open: it selects the pods of MCPServer mcp-hr/notes, but calls through it are judged as MCPServer mcp-hr/open"
  add:
    - {apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer, metadata: {name: open, namespace: mcp-hr}, spec: {}}
    - apiVersion: v1
      kind: Service
      metadata: {name: open, namespace: mcp-hr}
      spec: {selector: {app: notes}, ports: [{name: http, port: 80, targetPort: 8080}]}
- check: bypass-identity-header
  says: "HTTPRoute mcp-hr/notes: it writes the header X_MCP_Human_ID"
  set:
    HTTPRoute mcp-hr/notes:
      /spec/rules/0/filters: [{type: RequestHeaderModifier, requestHeaderModifier: {set: [{name: X_MCP_Human_ID, value: a}]}}]
- check: bypass-identity-header
  says: "HTTPRoute mcp-hr/records: it writes the header x-groups"
  set:
    HTTPRoute mcp-hr/records:
      /spec/rules/0/backendRefs/0/filters: [{type: RequestHeaderModifier, requestHeaderModifier: {add: [{name: x-groups, value: a}]}}]
- check: bypass-token
  says: "HTTPRoute web/site: it names TOOLGATE_SYNC_TOKEN"
  set:
    HTTPRoute web/site:
      /spec/rules/0/filters/1/requestHeaderModifier/set/0/value: "%ENVIRONMENT(TOOLGATE_SYNC_TOKEN)%"

- check: server-governed
  says: "MCPServer tools/excluded: no proxy governs it"
  add: [{apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer, metadata: {name: excluded, namespace: tools}, spec: {}}]
# A gateway judges a declared server outside its `namespaces` too.
- check: server-governed
  add: &blog [{apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer, metadata: {name: blog, namespace: web}, spec: {}}]
- check: bypass-mirror
  says: "HTTPRoute web/site: it mirrors requests to MCPServer web/blog"
  add: *blog
- check: bypass-second-service
  says: "Service web/blog-canary: it selects the pods of MCPServer web/blog, and HTTPRoute web/site leads to it unjudged"
  add:
    - {apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer, metadata: {name: blog, namespace: web}, spec: {}}
    - apiVersion: v1
      kind: Service
      metadata: {name: blog-canary, namespace: web}
      spec: {selector: {app: blog}, ports: [{name: http, port: 8080}]}
  set: {HTTPRoute web/site: {/spec/rules/0: {backendRefs: [{name: blog-canary, port: 8080}]}}}
- check: server-route
  says: "MCPServer web/misnamed: it has no Service, so calls to its pods are not judged"
  add: [{apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer, metadata: {name: misnamed, namespace: web}, spec: {}}]
# Where policy-sync runs, it lists the server.
- check: admission
  says: "MCPServer web/blog: the admission policies do not know of it"
  only: rendered
  add: *blog
- check: admission
  only: live
  add: *blog
- check: admission
  says: "ValidatingAdmissionPolicy toolgate-routes: it has no binding to policy-sync's list"
  remove: [ValidatingAdmissionPolicyBinding toolgate-routes-declared]
- check: server-governed
  says: "MCPServer mcp-hr/notes: Deployment toolgate-system/toolgate-policy-sync does not watch its namespace"
  only: rendered
  set: {Deployment toolgate-system/toolgate-policy-sync: {/spec/template/spec/containers/0/args: [--namespaces=mcp-finance]}}
- check: server-services
  says: "MCPServer mcp-hr/notes: MCPServer mcp-hr/records also lists the Service shared"
  set: {MCPServer mcp-hr/notes: {/spec/services: [shared]}, MCPServer mcp-hr/records: {/spec/services: [shared]}}
- check: server-route
  says: "MCPServer mcp-hr/notes: no accepted route leads to it"
  remove: [HTTPRoute mcp-hr/notes]
- check: server-route
  says: "MCPServer mcp-hr/notes: no accepted route leads to it"
  only: live
  set: {HTTPRoute mcp-hr/notes: {/spec/parentRefs/0/sectionName: absent}}
- check: server-network-policy
  says: "MCPServer mcp-new/wiki: no NetworkPolicy selects its pods"
  only: rendered
  add:
    - {apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer, metadata: {name: wiki, namespace: mcp-new}, spec: {}}
    - {apiVersion: v1, kind: Service, metadata: {name: wiki, namespace: mcp-new}, spec: {selector: {app: wiki}}}
- check: server-network-policy
  says: "NetworkPolicy mcp-hr/open: it lets every pod call MCPServer mcp-hr/notes"
  add:
    - &open
      apiVersion: networking.k8s.io/v1
      kind: NetworkPolicy
      metadata: {name: open, namespace: mcp-hr}
      spec: {podSelector: {matchLabels: {app: notes}}, ingress: [{from: [{namespaceSelector: {}}]}]}
- check: server-network-policy
  add: [{<<: *open, spec: {podSelector: {}, ingress: [{ports: [{port: 9090}]}]}}]
- check: server-network-policy
  says: "NetworkPolicy mcp-hr/open: it lets Pod web/"
  add: [{<<: *open, spec: {podSelector: {}, ingress: [{from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: web}}}]}]}}]
- check: server-network-policy
  says: "MCPServer web/blog: its NetworkPolicies admit no gateway"
  add:
    - {apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer, metadata: {name: blog, namespace: web}, spec: {}}
    - {<<: *open, metadata: {name: closed, namespace: web}, spec: {podSelector: {matchLabels: {app: blog}}}}
