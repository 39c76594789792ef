---
# note: it applies only to callers in the server's team, docs
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: tools
  namespace: a
spec:
  serverRef:
    name: pinned
  subject:
    humanID: user-2
  maxTrust: low
  allowedSideEffects: [read, write]
  covers: [tools]
  expiresAt: "2027-01-09T08:41:31Z"
  toolRules:
    - name: read_note
      decision: allow
    - name: write_note
      decision: allow
