---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-20a4d68b75e2a023-9e5b4b8a42f7923d
  creationTimestamp: "2027-01-02T08:41:26Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: bank
  subject:
    humanID: late
    agentID: desktop
    authenticated: true
  consentedTrust: low
  expiresAt: "2027-01-02T08:41:27Z"
  keyHash: "sha256:9ae103f8ed3a9e863d249f72743780f0fa11617fe61e2f4b5b8685822fcda7e3"
