---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-9a7dcabb7cbbca06-70494d14a613edb9
  creationTimestamp: "2027-01-02T08:41:27Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: bank
  subject:
    humanID: scripted
    agentID: editor
    authenticated: true
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:27Z"
  keyHash: "sha256:92ca061d01956812b5f80482d4898b8b984483b4e54814e0cc038a629d1a6fa5"
