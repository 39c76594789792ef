---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-59126f9733a5bdb2-b8151e2bde6ab05f
  creationTimestamp: "2027-01-02T08:41:26Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: bank
  subject:
    humanID: scripted
    agentID: script
    authenticated: true
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:26Z"
  keyHash: "sha256:179916df2733d391502c7af251cc1b55019537bc7adefff26de187edc906517c"
