{{- /* Keeps every caller but the gateways from the pods that their `protect` lists. */ -}}
{{- range $proxy := include "toolgate.proxies" . | fromJsonArray }}
{{- range .protect }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $proxy.objectName }}-{{ list $proxy.namespace .selector | toJson | sha256sum | trunc 8 }}
  namespace: {{ .namespace | quote }}
  labels:
    app.kubernetes.io/part-of: toolgate
    app.kubernetes.io/instance: {{ $.Release.Name | quote }}
spec:
  podSelector:
    matchLabels: {{ toJson .selector }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - {{ include "toolgate.proxyPeer" $proxy | indent 10 | trim }}
{{- end }}
{{- end }}
