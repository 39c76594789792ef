---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-a262842548b5373e
  creationTimestamp: "2027-01-02T08:41:22Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: notes
  subject:
    teamID: team-f6a69adba0883701
  maxTrust: low
  allowedSideEffects: [write]
  covers: [tools]
  expiresAt: "2027-01-09T08:41:21Z"
  toolRules:
    - name: export
      decision: allow
