---
# Side effects are the server's own claims. Check them before you enforce.
# REVIEW: `drop_notes` is taken to be destructive: it has no annotations
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: seen
  namespace: a
spec:
  mcpResources:
    - name: today
      uri: "notes://today"
  policy:
    mode: allow-list
  prompts:
    - name: summary
  tools:
    - name: drop_notes
      sideEffect: destructive
      labels:
        toolgate/review: "it has no annotations"
    - name: read_note
      sideEffect: read
      arguments: [id]
      description: "Reads a note."
    - name: write_note
      sideEffect: write
