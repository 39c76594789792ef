---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-share-ccbae31e7bffdb562ecc7051
  creationTimestamp: "2027-01-02T08:41:20Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: notes
  subject:
    teamID: team-4a2cb38be9648e47
  maxTrust: low
  allowedSideEffects: [read]
  covers: [tools]
  shares:
    tool: index
    visibility: team
  toolRules:
    - name: index
      decision: allow
