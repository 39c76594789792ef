# The payments server of ../payments, for the portal: its owner may use it, but an agent needs the owner's consent.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPServer
metadata:
  name: payments
  namespace: payments
spec:
  description: Invoices and the ledger.
  ingressPath: /payments/mcp
  owner: user-1@example.test
  auth:
    sessionKeys: true
  session:
    required: true
    consent: portal
  tools:
    - name: list_invoices
      description: List every invoice.
      sideEffect: read
    - name: create_invoice
      description: Create an invoice for a customer.
      sideEffect: write
      requiredTrust: medium
    - name: delete_invoice
      description: Delete an invoice for good.
      sideEffect: destructive
      requiredTrust: high
---
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: owner
  namespace: payments
spec:
  serverRef:
    name: payments
  subject:
    humanID: user-1@example.test
  maxTrust: high
  allowedSideEffects: [read, write, destructive]
