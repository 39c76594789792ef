{{- /* Who may reach policy-sync, and what it may reach: tenants choose the issuer URLs it fetches. */ -}}
{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "toolgate.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "toolgate.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- /* A rule with an empty `from` admits everyone, so an empty list leaves its rule out. */}}
  ingress:
    {{- with .Values.networkPolicy.policyFrom }}
    - ports: [{port: 9710, protocol: TCP}{{ if include "toolgate.tlsSecret" $ }}, {port: 9712, protocol: TCP}{{ end }}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- with include "toolgate.proxies" . | fromJsonArray }}
    - ports: [{port: 9710, protocol: TCP}{{ if include "toolgate.tlsSecret" $ }}, {port: 9712, protocol: TCP}{{ end }}]
      from:
        {{- range . }}
        - {{ include "toolgate.proxyPeer" . | indent 10 | trim }}
        {{- end }}
    {{- end }}
    {{- with .Values.networkPolicy.healthFrom }}
    - ports: [{port: 9711, protocol: TCP}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- with .Values.networkPolicy.extraIngress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  egress:
    {{- include "toolgate.egress" . | nindent 4 }}
{{- end }}
