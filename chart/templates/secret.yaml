{{- /* The token that filters present. An upgrade keeps the one in the cluster. */ -}}
{{- if not .Values.token.existingSecret }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "toolgate.tokenSecret" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "toolgate.labels" . | nindent 4 }}
data:
  token: {{ include "toolgate.tokens" . | b64enc | quote }}
{{- end }}
