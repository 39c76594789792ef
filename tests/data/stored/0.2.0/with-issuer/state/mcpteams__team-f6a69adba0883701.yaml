---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPTeam
metadata:
  name: team-f6a69adba0883701
  creationTimestamp: "2027-01-02T08:41:18Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
spec:
  createdBy: helper
  description: "Answers customers."
  displayName: Support
  issuer: "http://127.0.0.1:34751"
  joinRequests:
    - humanID: waiting
      requestedAt: "2027-01-02T08:41:19Z"
  members:
    - humanID: helper
      role: owner
    - humanID: added
      role: member
    - humanID: joined
      role: member
  namespaces: [b]
  visibility: public
