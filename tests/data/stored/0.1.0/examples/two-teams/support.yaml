# What the support team owns: a server that its agents work in, and that everyone may read.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: tickets
  namespace: mcp-support
spec:
  teamID: support
  auth: {mode: header, groupsHeader: X-MCP-Groups}
  tools:
    - {name: search_tickets, sideEffect: read}
    - {name: reply, sideEffect: write}
    - {name: delete_ticket, sideEffect: destructive}
---
apiVersion: platform.enterprise.stacklok.com/v1alpha1
kind: PlatformRoleBinding
metadata:
  name: support
  namespace: mcp-support
spec:
  bindings:
    - roleRef: {kind: ClusterPlatformRole, name: non-destructive}
      from: [{groups: [helpdesk]}]
    - roleRef: {kind: ClusterPlatformRole, name: read-only}
      from: [{authenticated: true}]
---
apiVersion: toolhive.enterprise.stacklok.com/v1alpha1
kind: ToolhiveAuthorizationPolicy
metadata:
  name: tickets
  namespace: mcp-support
spec:
  targetRef: {name: tickets}
  bindings:
    - roleRef: {kind: ClusterPlatformRole, name: non-destructive}
    - roleRef: {kind: ClusterPlatformRole, name: read-only}
