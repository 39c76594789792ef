{{/* The names and labels that the portal's templates share. */}}

{{- define "toolgate.portalName" -}}
{{ .Release.Name | trunc 47 | trimSuffix "-" }}-portal
{{- end }}

{{- define "toolgate.portalSelector" -}}
app.kubernetes.io/name: portal
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "toolgate.portalLabels" -}}
{{ include "toolgate.portalSelector" . }}
app.kubernetes.io/part-of: toolgate
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes a list of the chart, what follows the portal's name, and the namespace, which may be empty. */}}
{{- define "toolgate.portalMetadata" -}}
name: {{ include "toolgate.portalName" (first .) }}{{ index . 1 }}
{{- with last . }}
namespace: {{ quote . }}
{{- end }}
labels:
  {{- include "toolgate.portalLabels" (first .) | nindent 2 }}
{{- end }}

{{/* A role with its binding to the portal's account. Takes the same list, with the role's rules added as text. */}}
{{- define "toolgate.portalRole" -}}
{{- $kind := ternary "ClusterRole" "Role" (empty (index . 2)) -}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- include "toolgate.portalMetadata" (initial .) | nindent 2 }}
rules:
  {{- last . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- include "toolgate.portalMetadata" (initial .) | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ include "toolgate.portalName" (first .) }}{{ index . 1 }}
subjects:
  - kind: ServiceAccount
    name: {{ include "toolgate.portalName" (first .) }}
    namespace: {{ (first .).Release.Namespace | quote }}
{{- end }}

{{- define "toolgate.portalNamespacedRules" -}}
{{ include "toolgate.namespacedRules" (dict "verbs" "get, list, watch" "sub" "") }}
- apiGroups: [mcpruntime.org]
  resources: [mcpaccessgrants, mcpagentsessions]
  verbs: [create, update, delete]
- apiGroups: [mcpruntime.org]
  resources: [mcpservers]
  verbs: [update]
{{- end }}

{{- define "toolgate.portalClusterRules" -}}
{{ include "toolgate.clusterRules" (dict "verbs" "get, list, watch" "sub" "") }}
- apiGroups: [mcpruntime.org]
  resources: [mcpteams]
  verbs: [create, update, delete]
{{- if not .Values.namespaces }}
{{ include "toolgate.portalNamespacedRules" . }}
{{- end }}
{{- end }}

{{- define "toolgate.portalSecretRules" -}}
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [{{ include "toolgate.portalName" . }}-api-keys]
  verbs: [get, update]
{{- end }}
