---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-4a515b009bde533f-f12f12743c2cfa4d
  creationTimestamp: "2027-01-02T08:41:26Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: files
  subject:
    humanID: outsider
    agentID: desktop
    teamID: from-token
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:26Z"
  keyHash: "sha256:acbba57257100d8ca5f235892a6351b26dd605a27d47bfb15951ada36d9d6689"
