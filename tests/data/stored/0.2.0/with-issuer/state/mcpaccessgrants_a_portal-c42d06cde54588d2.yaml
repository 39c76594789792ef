---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-c42d06cde54588d2
  creationTimestamp: "2027-01-02T08:41:22Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: files
  subject:
    humanID: narrow
  maxTrust: high
  allowedSideEffects: [write, destructive]
  covers: [tools]
  expiresAt: "2027-01-02T16:41:22Z"
  toolRules:
    - name: write_note
      decision: allow
    - name: drop_notes
      decision: allow
