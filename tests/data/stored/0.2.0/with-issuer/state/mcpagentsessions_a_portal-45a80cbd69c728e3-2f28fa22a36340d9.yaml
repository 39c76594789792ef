---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-45a80cbd69c728e3-2f28fa22a36340d9
  creationTimestamp: "2027-01-02T08:41:25Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: bank
  subject:
    humanID: plain
    agentID: desktop
  consentedTrust: medium
  expiresAt: "2027-01-02T09:41:25Z"
