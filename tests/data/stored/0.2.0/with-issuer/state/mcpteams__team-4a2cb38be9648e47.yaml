---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPTeam
metadata:
  name: team-4a2cb38be9648e47
  creationTimestamp: "2027-01-02T08:41:16Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
spec:
  createdBy: owner
  displayName: Docs
  invitations:
    - humanID: by-id
      expiresAt: "2027-01-09T08:41:17Z"
      invitedBy: owner
      role: owner
      tokenHash: "2133cbba3c3120716c68b06ebd266d1c6bc06c0a294d926f88d5219b02624dab"
    - email: by-mail@example.test
      expiresAt: "2027-01-09T08:41:17Z"
      invitedBy: owner
      role: member
      tokenHash: "362356e7d6657746a82dd4e285c3e8b7efc713c13fb5d88372bb468bafdcd56c"
  issuer: "http://127.0.0.1:34751"
  members:
    - humanID: owner
      role: owner
    - humanID: member
      role: member
  visibility: private
