---
# Add this to the policy, then send:
# the key that was printed on standard error
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: session-c54b906c8b27bc9ca6b4230ae66b613b
  namespace: a
spec:
  serverRef:
    name: ledger
  subject:
    humanID: user-2
    agentID: script
    authenticated: true
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:32Z"
  keyHash: "sha256:4bd861b3c26a5718684fbf322ef63f451f6c4873d77ed7769069d3fd69e75806"
