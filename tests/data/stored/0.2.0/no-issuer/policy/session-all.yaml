---
# Add this to the policy, then send:
# x-mcp-agent-id: a
# x-mcp-agent-session: session-55d77f0f6738f1f07830f01b84307f2e
# x-mcp-human-id: u
# x-mcp-team-id: t
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: session-55d77f0f6738f1f07830f01b84307f2e
  namespace: a
spec:
  serverRef:
    name: ledger
  subject:
    humanID: u
    agentID: a
    teamID: t
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:32Z"
