---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-85fea56990d14323
  creationTimestamp: "2027-01-02T08:41:22Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: files
  subject:
    humanID: writer
  maxTrust: medium
  allowedSideEffects: [read, write]
