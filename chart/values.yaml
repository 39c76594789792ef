# The chart's settings and their defaults. docs/kubernetes.md has the install steps.

image:
  # No image is published: build the Dockerfile, push it, and name it here.
  repository: registry.invalid/toolgate/policy-sync
  tag: ""  # The chart's appVersion when empty.
  digest: ""  # sha256:...; wins over the tag.
  pullPolicy: IfNotPresent
  pullSecrets: []  # Such as [{name: registry}].

replicas: 2

# The namespaces to watch, with a Role in each. Empty watches all, with a ClusterRole.
namespaces: []
# With `namespaces`: also watch ClusterPlatformRoles and ClusterPlatformRoleBindings.
clusterRoles: false
# Report conditions on the resources. Without it policy-sync only reads.
writeStatus: true
# Raise by one after restoring etcd from a backup, so that filters take the older policy.
epoch: 0
logFormat: json  # Or text.

token:
  # A Secret whose key `token` holds one token a line. Empty generates one, kept across upgrades.
  # Set it where Helm cannot read the cluster (`helm template`, Argo CD): each render would differ.
  existingSecret: ""

issuers:
  # The OAuth issuers that an MCPServer may name. Empty allows any.
  allowed: []
  allowHTTP: false
  # A ConfigMap whose key `ca.crt` holds the CA of a private issuer.
  caConfigMap: ""

rbac:
  # Create the ClusterRoles RELEASE-team-admin and RELEASE-cluster-admin, for you to bind.
  adminRoles: true

networkPolicy:
  enabled: true
  # Who may ask for the policy, on port 9710: the proxies. An empty list admits nobody.
  policyFrom:
    - namespaceSelector:
        matchLabels:
          toolgate/policy-client: "true"
  # Who may fetch the module and metrics, on port 9711. An empty list admits nobody.
  healthFrom:
    - namespaceSelector: {}
  # Further ingress rules, such as port 15008 when policy-sync is in an ambient mesh.
  extraIngress: []
  # DNS, then issuers and the API server.
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports: [{port: 443, protocol: TCP}, {port: 6443, protocol: TCP}]

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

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
