---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: person
  namespace: a
spec:
  serverRef:
    name: pinned
  subject:
    humanID: user-1
    teamID: docs
  maxTrust: low
  allowedSideEffects: [read]
  expiresAt: "2027-01-03T08:41:31Z"
