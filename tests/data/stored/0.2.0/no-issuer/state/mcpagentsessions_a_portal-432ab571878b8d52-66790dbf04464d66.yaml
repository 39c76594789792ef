---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-432ab571878b8d52-66790dbf04464d66
  creationTimestamp: "2027-01-02T08:41:33Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: ledger
  subject:
    humanID: user-5
    agentID: editor
    teamID: docs
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:33Z"
  keyHash: "sha256:021c977309ebe370d3dcfe89a61bd81fdf0af28b913b17277f1bbb06d1ae290e"
