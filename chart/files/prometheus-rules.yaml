# toolgate's Prometheus rules. The dashboard needs the recording rules too. docs/tasks/monitoring.md explains each alert.
groups:
  - name: toolgate
    rules:
      # Plain Envoy with `stats_tags` gives the counter of decisions labels. Istio and Envoy Gateway leave the
      # same three values in its name. This rule gives both one form.
      # The word `decision` is optional, because Istio removes it after a server name that ends in `cache`.
      - record: toolgate:decisions:total
        expr: |
          toolgate_decisions
          or
          label_replace(label_replace(label_replace(
            {__name__=~"toolgate_decisions_server_.+"},
            "server", "$1$2", "__name__", "toolgate_decisions_server_(?:(.+)_decision_|(.+?)_?)(?:allow|deny)_reason_.+"),
            "decision", "$1", "__name__", ".+(allow|deny)_reason_.+"),
            "reason", "$1", "__name__", ".+_reason_(.+)")

      # Envoy counts a failed VM when a request finds it: it restarts the VM, fails to, or is waiting to.
      # A plugin's name depends on the platform and the release, so this takes every plugin of toolgate's proxies.
      - record: toolgate:vm_reloads:total
        expr: |
          label_replace(label_replace(
            {__name__=~"envoy_wasm_.+_vm_reload_(success|failure|backoff)"},
            "plugin", "$1", "__name__", "envoy_wasm_(.+)_vm_reload_.+"),
            "result", "$1", "__name__", ".+_vm_reload_(.+)")
          and on (job, instance) toolgate_vm_memory_bytes

      - alert: ToolgatePolicyStale
        expr: toolgate_policy_age_seconds > 30
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The policy on {{ $labels.instance }} was last confirmed {{ $value | humanizeDuration }} ago.
          description: >-
            Changes and revocations do not reach this proxy, and it will refuse every call once the age passes
            maxStaleness. Check that it can reach policy-sync, and that policy-sync accepts its token.

      - alert: ToolgateSourceStale
        expr: toolgate_sync_source_age_seconds > 30
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: policy-sync on {{ $labels.instance }} has been cut off from its source for {{ $value | humanizeDuration }}.
          description: It serves the last policy that it read. Its log names the cause.

      - alert: ToolgateNoPolicy
        expr: sum by (job, instance) (rate(toolgate:decisions:total{reason="policy_unavailable"}[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The proxy {{ $labels.instance }} refuses calls because it has no current policy.
          description: It has never received a policy, or its policy is older than maxStaleness. Run `toolgate doctor`.

      - alert: ToolgateFiltersLagging
        expr: sum by (job) (toolgate_sync_filters{state="lagging"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} filters keep asking policy-sync, and do not take its policy."
          description: They enforce an older policy. `toolgate status` names their proxies, whose logs have the cause.

      - alert: ToolgatePolicySyncDown
        expr: absent(toolgate_sync_ready == 1)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No replica of policy-sync is ready, or Prometheus scrapes none.
          description: A proxy that starts now gets no policy. Check policy-sync's pods and their log.

      - alert: ToolgateManyRefusals
        expr: |
          (
            sum by (server, reason) (rate(toolgate:decisions:total{decision="deny", reason!="policy_unavailable"}[5m])) > 0.1
          )
          / on (server) group_left
          sum by (server) (rate(toolgate:decisions:total[5m]))
          > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the messages to {{ $labels.server }} are denied as {{ $labels.reason }}."
          description: The audit log names the callers, and `toolgate explain` says what would let a call pass.

      - alert: ToolgateWasmVMFailed
        expr: sum by (job, instance, plugin) (increase(toolgate:vm_reloads:total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A Wasm VM of the plugin {{ $labels.plugin }} failed on {{ $labels.instance }}.
          description: That worker answers 503 until Envoy has restarted the VM. The proxy's log has the cause.

      - alert: ToolgateIssuerKeysMissing
        expr: toolgate_sync_key_sets_missing > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: policy-sync on {{ $labels.instance }} has no usable key in {{ $value }} of its issuers' key sets.
          description: >-
            Their tokens cannot be verified. `kubectl get mcpservers --all-namespaces` shows the servers with the
            reason KeysUnavailable, and policy-sync's log names the issuer and the cause.
