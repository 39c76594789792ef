---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-d453c6ca1e8fb2bb-d93139116d24e36c
  creationTimestamp: "2027-01-02T08:41:25Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: bank
  subject:
    humanID: renewer
    agentID: desktop
    authenticated: true
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:25Z"
  keyHash: "sha256:25a3697232b0e2e6d2a997c293a26b407dad17cb96fc62ac4b2a7328e89399bd"
