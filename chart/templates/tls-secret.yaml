{{- /* policy-sync's certificate, unless the admin brings one. An upgrade keeps the one in the cluster. */ -}}
{{- if and (include "toolgate.tlsSecret" .) (not .Values.tls.secretName) }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "toolgate.tlsSecret" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "toolgate.labels" . | nindent 4 }}
type: kubernetes.io/tls
data:
  {{- range $name, $content := include "toolgate.tlsFiles" . | fromJson }}
  {{ $name }}: {{ b64enc $content | quote }}
  {{- end }}
{{- end }}
