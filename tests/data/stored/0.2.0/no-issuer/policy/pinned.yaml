---
# Side effects are the server's own claims. Check them before you enforce.
# REVIEW: `drop_notes` is taken to be destructive: it has no annotations
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: pinned
  namespace: a
spec:
  mcpResources:
    - name: today
      uri: "notes://today"
  prompts:
    - name: summary
  teamID: docs
  tools:
    - name: drop_notes
      sideEffect: destructive
      digest: "sha256:51d0375fcc4476d9a49a6c34622e71276b7b284b1976cb6c10254052bfe6f82d"
      labels:
        toolgate/review: "it has no annotations"
    - name: read_note
      sideEffect: read
      arguments: [id]
      description: "Reads a note."
      digest: "sha256:a7adfd2e8db4d9ea638f8972f7d8f3a1aefba0968d9c157f205999d5336c0b46"
    - name: write_note
      sideEffect: write
      digest: "sha256:3f78f5af577329e1a49ef8cd742f1e2de273f21494f1760d872d575221304ca2"
