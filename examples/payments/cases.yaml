# The decisions that policy.yaml is meant to give. Run them with `toolgate test examples/payments`.
server: payments/payments
cases:
  - name: the billing agent lists invoices
    caller: &billing-agent
      human: user-1@example.test
      agent: billing-agent
      teams: [finance]
      session: session-1
    call: {tool: list_invoices}
    expect: {decision: allow}

  - name: the billing agent cannot delete an invoice
    caller: *billing-agent
    call: {tool: delete_invoice, arguments: {id: 1}}
    expect: {decision: deny, reason: side_effect_not_allowed}

  - name: nothing works without a session
    caller: {human: user-1@example.test, agent: billing-agent, teams: [finance]}
    call: {tool: list_invoices}
    expect: {decision: deny, reason: missing_session}
