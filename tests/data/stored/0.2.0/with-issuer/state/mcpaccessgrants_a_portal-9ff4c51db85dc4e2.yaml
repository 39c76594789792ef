---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-9ff4c51db85dc4e2
  creationTimestamp: "2027-01-02T08:41:25Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: bank
  subject:
    authenticated: true
  maxTrust: medium
  allowedSideEffects: [read, write]
