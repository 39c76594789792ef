---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-a5cd985317472051
  creationTimestamp: "2027-01-02T08:41:23Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: files
  subject:
    humanID: paired
    agentID: editor
  maxTrust: low
  allowedSideEffects: [read]
  covers: [tools]
  toolRules:
    - name: read_note
      decision: allow
