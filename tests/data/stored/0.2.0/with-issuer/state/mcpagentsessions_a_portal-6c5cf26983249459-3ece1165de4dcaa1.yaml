---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-6c5cf26983249459-3ece1165de4dcaa1
  creationTimestamp: "2027-01-02T08:41:25Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: bank
  subject:
    humanID: revoker
    agentID: desktop
    authenticated: true
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:25Z"
  keyHash: "sha256:9e878bbc33a158fd0a2c9aaa12f46d81d70619040953ffdd931cbeebed3e4d80"
  revoked: true
