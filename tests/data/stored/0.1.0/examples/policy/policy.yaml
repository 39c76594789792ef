# Who may call what on the payments server: the server's tools, one grant and one session.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: payments
  namespace: payments
spec:
  teamID: finance
  ingressPath: /payments/mcp
  session:
    required: true
  tools:
    - name: list_invoices
      sideEffect: read
    - name: create_invoice
      sideEffect: write
      requiredTrust: medium
    - name: delete_invoice
      sideEffect: destructive
      requiredTrust: high
  prompts:
    - name: payment_reminder
  mcpResources:
    - name: ledger
      uri: payments://ledger
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: billing-agent
  namespace: payments
spec:
  serverRef:
    name: payments
  subject:
    humanID: user-1@example.test
    agentID: billing-agent
  maxTrust: high
  # Without `destructive` here, neither its rule nor high trust lets delete_invoice through.
  allowedSideEffects: [read, write]
  toolRules:
    - name: list_invoices
      decision: allow
    - name: delete_invoice
      decision: allow
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAgentSession
metadata:
  name: session-1
  namespace: payments
spec:
  serverRef:
    name: payments
  subject:
    humanID: user-1@example.test
    agentID: billing-agent
  consentedTrust: high
  revoked: false
