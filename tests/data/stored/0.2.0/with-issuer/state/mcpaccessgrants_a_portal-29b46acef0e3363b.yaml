---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-29b46acef0e3363b
  creationTimestamp: "2027-01-02T08:41:22Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: notes
  subject:
    humanID: guest
    authenticated: true
  maxTrust: low
  allowedSideEffects: [write]
  covers: [tools]
  toolRules:
    - name: export
      decision: allow
