---
# Add this to the policy, then send:
# x-mcp-agent-session: session-247db2bf0009aa8d051e162d912e0162
# x-mcp-human-id: user-1
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: session-247db2bf0009aa8d051e162d912e0162
  namespace: a
spec:
  serverRef:
    name: ledger
  subject:
    humanID: user-1
  consentedTrust: low
  expiresAt: "2027-01-02T09:41:31Z"
