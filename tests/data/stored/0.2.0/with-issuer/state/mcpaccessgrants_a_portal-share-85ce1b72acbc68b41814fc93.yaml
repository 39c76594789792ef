---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-share-85ce1b72acbc68b41814fc93
  creationTimestamp: "2027-01-02T08:41:19Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: notes
  subject:
    authenticated: true
  maxTrust: low
  allowedSideEffects: [read]
  covers: [tools]
  shares:
    tool: search
    visibility: public
  toolRules:
    - name: search
      decision: allow
