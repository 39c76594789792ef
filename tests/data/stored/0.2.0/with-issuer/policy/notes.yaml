---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: notes
  annotations:
    toolgate/portal: editable
  namespace: a
spec:
  auth:
    audience: "https://mcp.example.test"
    issuerURL: "http://127.0.0.1:34751"
    mode: oauth
    sessionKeys: true
  owner: owner
  teamID: team-4a2cb38be9648e47
  tools:
    - name: read_note
      sideEffect: read
    - name: write_note
      sideEffect: write
      requiredTrust: medium
    - name: drop_notes
      sideEffect: destructive
      requiredTrust: high
      visibility: private
    - name: search
      sideEffect: read
      visibility: public
    - name: index
      sideEffect: read
      visibility: team
    - name: export
      sideEffect: write
      visibility: public
  visibility: team
