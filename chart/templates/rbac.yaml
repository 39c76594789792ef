{{- /* policy-sync's account, and the least that it needs: no Secrets, leases or events. */ -}}
{{- $name := include "toolgate.name" . }}
{{- $namespaced := include "toolgate.syncRules" (dict "kinds" "toolgate.namespacedRules" "writeStatus" .Values.writeStatus) }}
{{- if include "toolgate.keepsNetworkPolicies" . }}
{{- $namespaced = printf "%s\n%s" $namespaced (include "toolgate.protectionRules" .) }}
{{- end }}
{{- $cluster := include "toolgate.syncRules" (dict "kinds" "toolgate.clusterRules" "writeStatus" .Values.writeStatus) }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "toolgate.metadata" . | nindent 2 }}
{{- if or (not .Values.namespaces) .Values.clusterRoles }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels:
    {{- include "toolgate.labels" . | nindent 4 }}
rules:
  {{- $cluster | nindent 2 }}
  {{- if not .Values.namespaces }}
  {{- $namespaced | nindent 2 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "toolgate.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ $name }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
{{- range .Values.namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  namespace: {{ . | quote }}
  labels:
    {{- include "toolgate.labels" $ | nindent 4 }}
rules:
  {{- $namespaced | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}
  namespace: {{ . | quote }}
  labels:
    {{- include "toolgate.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ $name }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
