# What the finance team owns: a server, roles for its own people, and one tool lent to support.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: ledger
  namespace: mcp-finance
spec:
  teamID: finance
  auth: {mode: header, groupsHeader: X-MCP-Groups}
  visibility: team
  tools:
    - {name: get_invoice, sideEffect: read, visibility: public}
    - {name: get_rates, sideEffect: read, visibility: public}
    - {name: get_balance, sideEffect: read}
    - {name: post_entry, sideEffect: write}
    - {name: draft_forecast, sideEffect: read, visibility: private, owner: user-1@example.test}
    - {name: purge_ledger, sideEffect: destructive}
---
apiVersion: platform.enterprise.stacklok.com/v1alpha1
kind: PlatformRoleBinding
metadata:
  name: finance
  namespace: mcp-finance
spec:
  bindings:
    - roleRef: {kind: ClusterPlatformRole, name: developer}
      from: [{groups: [accountants]}]
    - roleRef: {kind: ClusterPlatformRole, name: read-only}
      from: [{teams: [finance]}]
---
apiVersion: toolhive.enterprise.stacklok.com/v1alpha1
kind: ToolhiveAuthorizationPolicy
metadata:
  name: ledger
  namespace: mcp-finance
spec:
  targetRef: {name: ledger}
  bindings:
    - roleRef: {kind: ClusterPlatformRole, name: developer}
    - roleRef: {kind: ClusterPlatformRole, name: read-only}
  deny:
    - {actions: [call_tool], tools: [purge_ledger]}
---
# Delegation: the grant is in the server's namespace, and its subject is another team.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: support-reads-invoices
  namespace: mcp-finance
spec:
  serverRef: {name: ledger}
  subject: {teamID: support}
  allowedSideEffects: [read]
  toolRules:
    - {name: get_invoice, decision: allow}
