---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: portal-0b573bef36655663-5761a8ba800d2de1
  creationTimestamp: "2027-01-02T08:41:27Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: vault
  subject:
    humanID: any
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:27Z"
