---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-ae5181f723857957-bbed5adf3ae92687
  creationTimestamp: "2027-01-02T08:41:27Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: vault
  subject:
    humanID: one
    agentID: desktop
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:27Z"
