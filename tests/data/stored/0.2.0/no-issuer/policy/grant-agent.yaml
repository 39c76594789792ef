---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: agent
  namespace: a
spec:
  serverRef:
    name: pinned
  subject:
    agentID: robot
    authenticated: true
  maxTrust: high
  allowedSideEffects: [read, write, destructive]
