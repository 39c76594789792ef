# Unit tests for `promtool test rules`. Each reads the series ALERTS, so it also shows that no other alert fires.
rule_files: [../../chart/files/prometheus-rules.yaml]
evaluation_interval: 1m

tests:
  - name: A healthy install with a few refusals raises nothing
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 1x30}
      - {series: 'toolgate_sync_source_age_seconds{instance="s"}', values: 0x30}
      - {series: 'toolgate_sync_key_sets_missing{instance="s"}', values: 0x30}
      - {series: 'toolgate_policy_age_seconds{instance="a"}', values: 5x30}
      - {series: 'toolgate_vm_memory_bytes{instance="a"}', values: 1000000x30}
      # A failure and an outage from long ago.
      - {series: 'envoy_wasm_toolgate_vm_reload_success{instance="a"}', values: 3x30}
      - {series: 'toolgate_decisions{instance="a",server="none",decision="deny",reason="policy_unavailable"}', values: 9x30}
      # Many refusals that are a small share, and a large share that is few refusals.
      - {series: 'toolgate_decisions{instance="a",server="t/busy",decision="allow",reason="allowed"}', values: 0+800x30}
      - {series: 'toolgate_decisions{instance="a",server="t/busy",decision="deny",reason="tool_denied"}', values: 0+200x30}
      - {series: 'toolgate_decisions{instance="a",server="t/idle",decision="deny",reason="tool_denied"}', values: 0+5x30}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS[30m])', eval_time: 30m, exp_samples: []}

  - name: Short interruptions raise nothing
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 1 1 0 0 1x26}
      - {series: 'toolgate_sync_source_age_seconds{instance="s"}', values: 0 0 40 100 0x26}
      - {series: 'toolgate_sync_key_sets_missing{instance="s"}', values: 0 1 1 1 0x26}
      - {series: 'toolgate_policy_age_seconds{instance="a"}', values: 5 5 40 100 5x26}
      # A proxy refuses some calls as it starts, and a client is denied for two minutes.
      - {series: 'toolgate_decisions{instance="a",server="none",decision="deny",reason="policy_unavailable"}', values: 1 9x29}
      - {series: 'toolgate_decisions{instance="a",server="t/notes",decision="deny",reason="tool_denied"}', values: 0 500 1000x28}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', eval_time: 30m, exp_samples: []}

  - name: Stale policy, on a proxy and in policy-sync
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 1x10}
      - {series: 'toolgate_sync_source_age_seconds{instance="s"}', values: 0+60x10}
      - {series: 'toolgate_policy_age_seconds{instance="a"}', values: 0+60x10}
      - {series: 'toolgate_policy_age_seconds{instance="b"}', values: 5x10}
    promql_expr_test:
      - expr: &firing sum without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="ToolgatePolicyStale",instance="a"}', value: 1}
          - {labels: '{alertname="ToolgateSourceStale",instance="s"}', value: 1}

  - name: No policy, with and without stats_tags
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 1x20}
      - {series: 'toolgate_decisions{instance="a",server="none",decision="deny",reason="policy_unavailable"}', values: 0+60x20}
      - {series: 'toolgate_decisions_server_none_decision_deny_reason_policy_unavailable{instance="b"}', values: 0+1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ToolgateNoPolicy",instance="a"}', value: 1}
          - {labels: '{alertname="ToolgateNoPolicy",instance="b"}', value: 1}

  - name: policy-sync is down once no replica is ready, and when none is scraped
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 0x15 stale}
      - {series: 'toolgate_sync_ready{instance="t"}', values: 1x9 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - {expr: *firing, eval_time: 14m, exp_samples: &down [{labels: '{alertname="ToolgatePolicySyncDown"}', value: 1}]}
      - {expr: *firing, eval_time: 25m, exp_samples: *down}

  - name: Many refusals, with and without stats_tags
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 1x20}
      - {series: 'toolgate_decisions{instance="a",server="t/notes",decision="allow",reason="allowed"}', values: 0+60x20}
      - {series: 'toolgate_decisions{instance="a",server="t/notes",decision="deny",reason="tool_denied"}', values: 0+60x20}
      - {series: 'toolgate_decisions_server_t_pay_decision_allow_reason_allowed{instance="b"}', values: 0+60x20}
      - {series: 'toolgate_decisions_server_t_pay_decision_deny_reason_invalid_token{instance="b"}', values: 0+60x20}
      - {series: 'toolgate_decisions_server_t_pay_decision_deny_reason_not_visible{instance="b"}', values: 0+10x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ToolgateManyRefusals",server="t/notes",reason="tool_denied"}', value: 1}
          - {labels: '{alertname="ToolgateManyRefusals",server="t_pay",reason="invalid_token"}', value: 1}

  - name: A failed VM counts for ten minutes, and only on a proxy that runs toolgate
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 1x20}
      - {series: 'toolgate_vm_memory_bytes{instance="a"}', values: 1000000x20}
      - {series: 'envoy_wasm_gateways_authz_mcp_vm_reload_success{instance="a"}', values: 0 0 1x18}
      - {series: 'envoy_wasm_gateways_authz_mcp_vm_reload_failure{instance="a"}', values: 0x20}
      - {series: 'envoy_wasm_other_vm_reload_success{instance="b"}', values: 0+1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples: [{labels: '{alertname="ToolgateWasmVMFailed",instance="a",plugin="gateways_authz_mcp"}', value: 1}]
      - {expr: *firing, eval_time: 15m, exp_samples: []}

  - name: Missing keys
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 1x10}
      - {series: 'toolgate_sync_key_sets_missing{instance="s"}', values: 2x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: [{labels: '{alertname="ToolgateIssuerKeysMissing",instance="s"}', value: 1}]}

  - name: Server names that hold the words of the counter's name are read correctly
    interval: 1m
    input_series:
      - {series: toolgate_decisions_server_t_decision_deny_reason_x_decision_allow_reason_allowed, values: "1"}
      # What Istio makes of the server t/redis-cache.
      - {series: 'toolgate_decisions_server_t_redis_deny_reason_tool_denied{cache="decision"}', values: "2"}
    promql_expr_test:
      - expr: sum by (server, decision, reason) (toolgate:decisions:total)
        eval_time: 1m
        exp_samples:
          - {labels: '{server="t_decision_deny_reason_x",decision="allow",reason="allowed"}', value: 1}
          - {labels: '{server="t_redis",decision="deny",reason="tool_denied"}', value: 2}

  - name: Filters that do not take the policy, and others that are only slow to
    interval: 1m
    input_series:
      - {series: 'toolgate_sync_ready{instance="s"}', values: 1x10}
      - {series: 'toolgate_sync_filters{job="stuck",state="lagging"}', values: 3x10}
      - {series: 'toolgate_sync_filters{job="slow",state="lagging"}', values: 3 3 0 3 3 0 3 3 0 3 3}
      - {series: 'toolgate_sync_filters{job="slow",state="silent"}', values: 9x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="ToolgateFiltersLagging",job="stuck"}', value: 1}
