{{- /* The alerts and the dashboard in files/, and what makes the Prometheus Operator scrape their metrics. */ -}}
{{- $values := .Values.monitoring }}
{{- $ours := dict "app.kubernetes.io/part-of" "toolgate" "app.kubernetes.io/instance" .Release.Name }}
{{- $labels := merge (dict) ($values.labels | default dict) $ours }}
{{- if $values.prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ .Release.Name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson $labels }}
spec:
  {{- .Files.Get "files/prometheus-rules.yaml" | trim | nindent 2 }}
{{- end }}
{{- if $values.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "toolgate.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson $labels }}
spec:
  selector:
    matchLabels:
      {{- include "toolgate.selector" . | nindent 6 }}
  endpoints:
    - {port: http-health, path: /metrics}
{{- end }}
{{- if $values.podMonitor }}
{{- range include "toolgate.proxies" . | fromJsonArray | default list }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $.Release.Name }}-{{ .namespace }}.{{ .name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{ toJson $labels }}
spec:
  namespaceSelector:
    matchNames: [{{ quote .podNamespace }}]
  selector:
    matchLabels: {{ toJson .selector }}
  podMetricsEndpoints:
    - port: {{ eq .kind "envoy-gateway" | ternary "metrics" "http-envoy-prom" }}
      path: /stats/prometheus
      # Envoy has thousands of series. Only those that the rules and the dashboard use are kept.
      metricRelabelings:
        - {action: keep, sourceLabels: [__name__], regex: "toolgate_.+|envoy_wasm_.+_vm_reload_.+"}
{{- else }}
{{- fail "monitoring.podMonitor scrapes the pods of `proxies`, which is empty" }}
{{- end }}
{{- end }}
{{- if $values.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ merge (dict) ($values.dashboardLabels | default dict) $ours | toJson }}
data:
  toolgate.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}
