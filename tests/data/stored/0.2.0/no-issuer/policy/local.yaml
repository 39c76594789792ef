---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: local
  annotations:
    toolgate/portal: editable
  namespace: a
spec:
  owner: owner
  teamID: team-741f95a316c347ae
  tools:
    - name: read_note
      sideEffect: read
    - name: write_note
      sideEffect: write
      requiredTrust: medium
    - name: drop_notes
      sideEffect: destructive
      requiredTrust: high
  visibility: team
