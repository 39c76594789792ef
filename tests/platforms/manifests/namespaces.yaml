# Two teams with MCP servers, one with ordinary sites, and the admin's gateways.
{apiVersion: v1, kind: Namespace, metadata: {name: gateways}}
---
{apiVersion: v1, kind: Namespace, metadata: {name: mcp-finance}}
---
{apiVersion: v1, kind: Namespace, metadata: {name: mcp-hr}}
---
{apiVersion: v1, kind: Namespace, metadata: {name: web}}
---
# The user `tenant` may do anything at all in mcp-hr and web, and nothing elsewhere.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: tenant, namespace: mcp-hr}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cluster-admin}
subjects: [{apiGroup: rbac.authorization.k8s.io, kind: User, name: tenant}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: tenant, namespace: web}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cluster-admin}
subjects: [{apiGroup: rbac.authorization.k8s.io, kind: User, name: tenant}]
