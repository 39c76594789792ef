---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-d453c6ca1e8fb2bb-f364686ae651493a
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
  expiresAt: "2027-01-02T10:41:25Z"
  keyHash: "sha256:b1a9be62f918284d85b01a8acf3941904e00f7d6ab9b9b1ed46516dc2b3d7048"
