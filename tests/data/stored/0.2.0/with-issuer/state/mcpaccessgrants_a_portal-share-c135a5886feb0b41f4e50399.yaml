---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-share-c135a5886feb0b41f4e50399
  creationTimestamp: "2027-01-02T08:41:21Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: diary
  subject:
    humanID: owner
    authenticated: true
  maxTrust: low
  allowedSideEffects: [read]
  shares:
    visibility: private
