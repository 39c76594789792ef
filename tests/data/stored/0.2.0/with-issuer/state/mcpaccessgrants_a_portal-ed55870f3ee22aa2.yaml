---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-ed55870f3ee22aa2
  creationTimestamp: "2027-01-02T08:41:25Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: vault
  subject:
    authenticated: true
  maxTrust: medium
  allowedSideEffects: [read, write]
