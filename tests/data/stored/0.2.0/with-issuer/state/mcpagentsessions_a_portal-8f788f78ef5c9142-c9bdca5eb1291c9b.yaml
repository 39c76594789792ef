---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-8f788f78ef5c9142-c9bdca5eb1291c9b
  creationTimestamp: "2027-01-02T08:41:26Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: notes
  subject:
    humanID: member
    agentID: desktop
    authenticated: true
  consentedTrust: medium
  expiresAt: "2027-01-02T09:41:26Z"
  keyHash: "sha256:66735b44216f6f7920cdbe39e4e29d5530d534ebcacd9259d7124048375fd831"
