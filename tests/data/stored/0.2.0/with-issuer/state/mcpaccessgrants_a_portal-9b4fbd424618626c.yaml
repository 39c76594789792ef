---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-9b4fbd424618626c
  creationTimestamp: "2027-01-02T08:41:23Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: files
  subject:
    teamID: team-f6a69adba0883701
  maxTrust: low
  allowedSideEffects: [read]
