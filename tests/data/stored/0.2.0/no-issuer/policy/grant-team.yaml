---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: team
  namespace: a
spec:
  serverRef:
    name: pinned
  subject:
    teamID: support
  maxTrust: low
  allowedSideEffects: [read]
  covers: [tools]
  expiresAt: "2027-01-03T08:41:31Z"
  toolRules:
    - name: read_note
      decision: allow
