# A server with one of each thing that bears on a decision.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata: {name: notes, namespace: a}
spec:
  teamID: docs
  auth: {mode: oauth, issuerURL: "https://issuer.example.test", resourceURL: "https://notes.example.test/mcp"}
  tools:
    - {name: read_note, sideEffect: read}
    - {name: read_drafts, sideEffect: read, visibility: team}
    - {name: write_note, sideEffect: write, requiredTrust: medium, scopes: [notes.write]}
    - {name: drop_notes, sideEffect: destructive, requiredTrust: high}
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata: {name: team, namespace: a}
spec:
  serverRef: {name: notes}
  subject: {teamID: docs}
  maxTrust: medium
  allowedSideEffects: [read, write, destructive]
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata: {name: no-writing, namespace: a}
spec:
  serverRef: {name: notes}
  subject: {humanID: user-2@example.test}
  toolRules: [{name: write_note, decision: deny}]
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata: {name: indexer, namespace: a}
spec:
  serverRef: {name: notes}
  subject: {agentID: indexer, teamID: search}
  allowedSideEffects: [read]
  expiresAt: 2099-01-01T00:00:00Z
  toolRules: [{name: read_note, decision: allow, when: 'arguments.folder == "public"'}]
  covers: [tools]
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata: {name: cautious, namespace: a}
spec:
  serverRef: {name: notes}
  subject: {humanID: user-1@example.test}
---
apiVersion: platform.enterprise.stacklok.com/v1alpha1
kind: PlatformRoleBinding
metadata: {name: auditors, namespace: a}
spec:
  bindings:
    - roleRef: {kind: ClusterPlatformRole, name: read-only}
      from: [{groups: [auditors]}]
---
apiVersion: toolhive.enterprise.stacklok.com/v1alpha1
kind: ToolhiveAuthorizationPolicy
metadata: {name: roles, namespace: a}
spec:
  targetRef: {name: notes}
  bindings:
    - roleRef: {kind: ClusterPlatformRole, name: read-only}
  deny:
    - {actions: [read_resource], resources: ["notes://hr/*"]}
