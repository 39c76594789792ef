{{/* The names, labels and RBAC rules that the templates share. */}}

{{- define "toolgate.name" -}}
{{ .Release.Name | trunc 51 | trimSuffix "-" }}-policy-sync
{{- end }}

{{- define "toolgate.tokenSecret" -}}
{{ .Values.token.existingSecret | default (printf "%s-token" .Release.Name) }}
{{- end }}

{{- define "toolgate.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end }}
{{- end }}

{{- define "toolgate.selector" -}}
app.kubernetes.io/name: policy-sync
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "toolgate.labels" -}}
{{ include "toolgate.selector" . }}
app.kubernetes.io/part-of: toolgate
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The metadata of most objects. */}}
{{- define "toolgate.metadata" -}}
name: {{ include "toolgate.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "toolgate.labels" . | nindent 2 }}
{{- end }}

{{/* Rules for the five namespaced kinds. Takes `verbs`, and `sub` for a subresource. */}}
{{- define "toolgate.namespacedRules" -}}
- apiGroups: [mcpruntime.org]
  resources: [mcpservers{{ .sub }}, mcpaccessgrants{{ .sub }}, mcpagentsessions{{ .sub }}]
  verbs: [{{ .verbs }}]
- apiGroups: [platform.enterprise.stacklok.com]
  resources: [platformrolebindings{{ .sub }}]
  verbs: [{{ .verbs }}]
- apiGroups: [toolhive.enterprise.stacklok.com]
  resources: [toolhiveauthorizationpolicies{{ .sub }}]
  verbs: [{{ .verbs }}]
{{- end }}

{{/* The same for the three cluster-scoped kinds. */}}
{{- define "toolgate.clusterRules" -}}
- apiGroups: [platform.enterprise.stacklok.com]
  resources: [clusterplatformroles{{ .sub }}, clusterplatformrolebindings{{ .sub }}]
  verbs: [{{ .verbs }}]
- apiGroups: [mcpruntime.org]
  resources: [mcpteams{{ .sub }}]
  verbs: [{{ .verbs }}]
{{- end }}

{{/* What policy-sync needs of some kinds. Takes `kinds`, one of the two above, and `writeStatus`. */}}
{{- define "toolgate.syncRules" -}}
{{ include .kinds (dict "verbs" "get, list, watch" "sub" "") }}
{{- if .writeStatus }}
{{ include .kinds (dict "verbs" "patch" "sub" "/status") }}
{{- end }}
{{- end }}

{{/* What policy-sync and the portal may reach. In a sidecar mesh, their pods cannot start without istiod. */}}
{{- define "toolgate.egress" -}}
{{- with .Values.networkPolicy.egress }}{{ toYaml . }}
{{ end -}}
- ports: [{port: 15012, protocol: TCP}]
  to: [{namespaceSelector: {}, podSelector: {matchLabels: {app: istiod}}}]
{{- end }}
