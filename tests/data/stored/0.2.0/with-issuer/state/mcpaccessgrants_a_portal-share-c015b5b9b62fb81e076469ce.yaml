---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-share-c015b5b9b62fb81e076469ce
  creationTimestamp: "2027-01-02T08:41:21Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: wiki
  subject:
    authenticated: true
  maxTrust: low
  allowedSideEffects: [read]
  shares:
    visibility: public
