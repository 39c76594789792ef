{{- /* The token that filters present. An upgrade keeps the one in the cluster. */ -}}
{{- if not .Values.token.existingSecret }}
{{- $name := include "toolgate.tokenSecret" . }}
{{- $current := lookup "v1" "Secret" .Release.Namespace $name | dig "data" "token" "" }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "toolgate.labels" . | nindent 4 }}
data:
  token: {{ $current | default (randAlphaNum 48 | b64enc) | quote }}
{{- end }}
