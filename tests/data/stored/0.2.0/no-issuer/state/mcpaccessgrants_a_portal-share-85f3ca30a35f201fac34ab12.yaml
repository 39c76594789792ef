---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-share-85f3ca30a35f201fac34ab12
  creationTimestamp: "2027-01-02T08:41:33Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: local
  subject:
    teamID: team-741f95a316c347ae
  maxTrust: low
  allowedSideEffects: [read]
  shares:
    visibility: team
