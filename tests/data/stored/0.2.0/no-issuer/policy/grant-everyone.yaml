---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: everyone
  namespace: a
spec:
  serverRef:
    name: ledger
  subject:
    authenticated: true
  maxTrust: medium
  allowedSideEffects: [read, write]
  expiresAt: "2027-01-03T08:41:31Z"
