---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: diary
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
