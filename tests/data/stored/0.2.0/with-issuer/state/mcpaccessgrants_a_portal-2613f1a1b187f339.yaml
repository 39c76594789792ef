---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-2613f1a1b187f339
  creationTimestamp: "2027-01-02T08:41:23Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: files
  subject:
    teamID: from-token
  maxTrust: low
  allowedSideEffects: [read]
  covers: [tools]
  toolRules:
    - name: read_note
      decision: allow
