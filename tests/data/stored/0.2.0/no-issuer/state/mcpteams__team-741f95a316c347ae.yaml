---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPTeam
metadata:
  name: team-741f95a316c347ae
  creationTimestamp: "2027-01-02T08:41:32Z"
  labels:
    app.kubernetes.io/managed-by: toolgate-portal
spec:
  createdBy: owner
  displayName: Local
  members:
    - humanID: owner
      role: owner
    - humanID: member
      role: member
  visibility: private
