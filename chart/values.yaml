# The chart's settings and their defaults. docs/tasks/install.md has the install steps.

image:
  # No image is published: build and push one with `make images`, and name it here.
  repository: registry.invalid/toolgate/policy-sync
  tag: ""  # The chart's appVersion when empty.
  digest: ""  # sha256:...; wins over the tag.
  moduleSha256: ""  # What `policy-sync module --sha256` prints in it. Required if the chart serves the module.
  pullPolicy: IfNotPresent
  pullSecrets: []  # Such as [{name: registry}].

# The proxies that get the filter. Each needs only its first three fields:
#   - kind: istio-gateway   # Or istio-sidecar, istio-waypoint, envoy-gateway.
#     name: mcp             # The Gateway. For a sidecar, the MCPServer.
#     namespace: gateways
#     settings: {}          # The filter's settings. A gateway judges every Service that has an MCPServer.
#     protect: []           # Gateways: pods that only this gateway may reach on any port, as {namespace, selector}.
#     selector: {}          # Istio: the labels of the proxy's pods, for a sidecar or a gateway with no Gateway.
#     exemptPorts: []       # Sidecars: container ports that are not the MCP server's, such as metrics.
#     listeners: []         # Envoy Gateway: the Gateway's listeners, where Helm cannot read the cluster.
#     podNamespace: ""      # Envoy Gateway: where the proxy's pods run, where Helm cannot read the cluster.
#     maxRequests: 16384    # Envoy Gateway: the most open requests to one backend. 0 leaves Envoy's default.
#     objectName: ""        # The name of the objects that attach the filter. Default: RELEASE-NAME.
proxies: []

# Let an uninstall, or an upgrade with no `proxies`, go ahead although there are MCPServers. Their routes are then open.
allowUnjudgedServers: false

# Where the proxies get the Wasm module. With neither `image` nor `url`, the chart serves it in the cluster.
module:
  image: ""  # Recommended: REPOSITORY@sha256:DIGEST, as `make images` prints it.
  pullSecret: ""  # For a private registry: a Secret of this name in each proxy's namespace.
  url: ""  # A URL that always serves the same module.
  sha256: ""  # The module's checksum. Required with `url`.

# Keep tenants from creating mirrors, aliases and plugins that would take a call round the filter.
# They are installed only together with `proxies`.
admissionPolicies:
  enabled: true
  action: Deny  # Or Warn, to see what would be refused.
  # Not held to the policies, besides cluster admins and holders of the role RELEASE-routing-admin.
  exemptUsers: ["system:kube-controller-manager"]
  exemptGroups: ["system:serviceaccounts:kube-system", "system:serviceaccounts:istio-system"]
  # Held to the policies even if they are cluster admins, such as a GitOps controller that applies tenants' files.
  alwaysCheckUsers: []
  # Let every program in a pod write Endpoints and EndpointSlices. A tenant's pod could then give a server a second,
  # unjudged name, so rather list the operators that need it in exemptUsers.
  allowEndpointsFromPods: false

clusterDomain: cluster.local

replicas: 2

# The namespaces to watch, with a Role in each. Empty watches all, with a ClusterRole.
namespaces: []
# With `namespaces`: also watch MCPTeams, ClusterPlatformRoles and ClusterPlatformRoleBindings.
# Without them, no role allows anything, and a deny for a team applies to everyone.
clusterRoles: true
# Report conditions on the resources. Without it policy-sync only reads.
writeStatus: true
# Raise by one if filters go on logging that policy-sync is behind them.
epoch: 0
logFormat: json  # Or text.
# The most connections that a replica takes from filters. docs/reference/sizing.md has the memory for each.
maxConnections: 10000
# The largest policy, in MiB. Past it, the largest namespaces lose their largest servers.
maxPolicyMiB: 224

# TLS from the proxies to policy-sync, on port 9712. docs/tasks/encrypt-delivery.md has the steps.
tls:
  enabled: true  # Turn it off only if a mesh encrypts that traffic.
  # By default the chart makes a certificate, and keeps it across upgrades. To replace it, upgrade with `prepare`,
  # then with `switch`, and then with this empty again.
  rotation: ""
  # Or name a Secret of the type kubernetes.io/tls, for the name RELEASE-policy-sync.NAMESPACE.svc.CLUSTER_DOMAIN.
  # Where Helm cannot read the cluster, this and `ca` are required.
  secretName: ""
  ca: ""  # The CAs that the proxies trust (PEM). Default: the Secret's `ca.crt`.
  only: false  # Close port 9710, which is plain HTTP, and which a rollback to a release without TLS needs.

token:
  # By default the chart makes a token, keeps it across upgrades, and puts it in each proxy's plugin.
  # Where Helm cannot read the cluster (`helm template`, Argo CD), you must give it here.
  value: ""
  # Or name a Secret whose key `token` holds one token a line. The token is then in no other object, and you
  # give it to each proxy yourself, as the environment variable TOOLGATE_SYNC_TOKEN.
  existingSecret: ""

issuers:
  # The OAuth issuers that an MCPServer may name. Empty allows any.
  allowed: []
  allowHTTP: false
  # A ConfigMap whose key `ca.crt` holds the CA of a private issuer.
  caConfigMap: ""

# Where people give consent, make teams and share servers. docs/tasks/set-up-the-portal.md has the steps.
portal:
  enabled: false
  url: ""  # Required. Where people reach it, such as https://portal.example.com.
  issuer: ""  # Required. The OpenID Connect issuer with which people sign in.
  clientID: ""  # Required. Its redirect URI is URL/sign-in/callback.
  clientSecret: ""  # The name of a Secret whose key `client-secret` holds that client's secret.
  audience: ""  # What a program's bearer token must have as its audience. Default: `url`.
  signInScopes: []  # Asked for besides openid. Default: email and profile.
  humanClaim: ""  # Default: sub.
  groupsClaim: ""  # Default: groups.
  admins: []  # The IDs of the platform admins.
  adminGroups: []
  gatewayURL: ""  # Where clients reach the servers that have no ingressHost.
  teamsForAnyIssuer: false  # Let the members of new teams count on servers that do not take this issuer's tokens.
  keepEndedSessions: 24h  # How long after its end a session that the portal made is deleted.
  # The name of a Secret whose key `key` holds the secrets that encrypt cookies. By default the chart makes one.
  # Where Helm cannot read the cluster, you must name your own.
  cookieKeySecret: ""
  replicas: 2
  resources: {}  # Default: those of policy-sync.

rbac:
  # Create the ClusterRoles RELEASE-team-admin, RELEASE-cluster-admin and RELEASE-routing-admin, for you to bind.
  adminRoles: true

networkPolicy:
  # Have policy-sync keep a NetworkPolicy for each server behind a gateway, so that only proxies reach its MCP port.
  servers: true
  # Restrict policy-sync's and the portal's own traffic, as the rest of these values say.
  enabled: true
  # Who may ask for the policy, on ports 9710 and 9712, besides the pods of `proxies`.
  policyFrom:
    - namespaceSelector:
        matchLabels:
          toolgate/policy-client: "true"
  # Who may fetch the module and metrics, on port 9711. An empty list admits nobody.
  healthFrom:
    - namespaceSelector: {}
  # Further ingress rules, such as port 15008 when policy-sync is in an ambient mesh.
  extraIngress: []
  # DNS, then issuers and the API server. istiod can always be reached.
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports: [{port: 443, protocol: TCP}, {port: 6443, protocol: TCP}]

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

crds:
  # Upgrade toolgate's CRDs in a Job before each `helm upgrade`. Other projects' CRDs are left alone.
  # Turn it off if you apply the CRDs yourself, or if whoever runs Helm may not change CRDs.
  upgrade: true

# docs/tasks/monitoring.md has the steps. The first three need the Prometheus Operator's CRDs.
monitoring:
  prometheusRule: false  # The alerts, and the recording rules that the dashboard needs.
  serviceMonitor: false  # Scrape policy-sync.
  podMonitor: false  # Scrape the pods of `proxies`. Leave it off if Prometheus scrapes them already.
  labels: {}  # For those three, so that your Prometheus selects them, such as {release: prometheus}.
  dashboard: false  # A ConfigMap with the Grafana dashboard.
  dashboardLabels: {grafana_dashboard: "1"}  # What Grafana's sidecar looks for.

resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}

podLabels: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
