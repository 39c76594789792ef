---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-share-250f629d4afe75870b5adc52
  creationTimestamp: "2027-01-02T08:41:19Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: notes
  subject:
    teamID: team-4a2cb38be9648e47
  maxTrust: medium
  allowedSideEffects: [read, write]
  shares:
    visibility: team
