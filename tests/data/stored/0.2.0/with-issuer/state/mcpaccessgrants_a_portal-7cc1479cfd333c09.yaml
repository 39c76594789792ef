---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-7cc1479cfd333c09
  creationTimestamp: "2027-01-02T08:41:23Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: files
  subject:
    authenticated: true
  maxTrust: low
  allowedSideEffects: [read]
  covers: [tools]
  toolRules:
    - name: search
      decision: allow
