---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: portal-share-f8dcf689b5340e5646e1aea7
  creationTimestamp: "2027-01-02T08:41:20Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
  namespace: a
spec:
  serverRef:
    name: notes
  subject:
    humanID: owner
    authenticated: true
  maxTrust: high
  allowedSideEffects: [destructive]
  covers: [tools]
  shares:
    tool: drop_notes
    visibility: private
  toolRules:
    - name: drop_notes
      decision: allow
