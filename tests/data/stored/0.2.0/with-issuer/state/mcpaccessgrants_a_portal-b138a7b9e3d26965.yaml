---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-b138a7b9e3d26965
  creationTimestamp: "2027-01-02T08:41:24Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: files
  subject:
    humanID: lapsed
  maxTrust: low
  allowedSideEffects: [read]
  expiresAt: "2027-01-02T08:41:25Z"
