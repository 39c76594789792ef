---
# Add this to the policy, then send:
# x-mcp-agent-id: robot
# x-mcp-agent-session: session-37844684f795404e0da0367db7b8e06f
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: session-37844684f795404e0da0367db7b8e06f
  namespace: a
spec:
  serverRef:
    name: ledger
  subject:
    agentID: robot
  consentedTrust: medium
  expiresAt: "2027-01-02T16:41:31Z"
