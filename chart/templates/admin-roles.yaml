{{- /* Roles for the people who write policy. The chart binds none of them. */ -}}
{{- if .Values.rbac.adminRoles }}
{{- $edit := dict "verbs" "get, list, watch, create, update, patch, delete, deletecollection" "sub" "" }}
# Bind with a RoleBinding in the team's namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .Release.Name }}-team-admin
  labels:
    {{- include "toolgate.labels" . | nindent 4 }}
rules:
  {{- include "toolgate.namespacedRules" $edit | nindent 2 }}
---
# Bind with a ClusterRoleBinding.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .Release.Name }}-cluster-admin
  labels:
    {{- include "toolgate.labels" . | nindent 4 }}
rules:
  {{- include "toolgate.namespacedRules" $edit | nindent 2 }}
  {{- include "toolgate.clusterRules" $edit | nindent 2 }}
---
# Bind with a ClusterRoleBinding. No such resource exists: the admission policies exempt whoever has this right.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .Release.Name }}-routing-admin
  labels:
    {{- include "toolgate.labels" . | nindent 4 }}
rules:
  - apiGroups: [mcpruntime.org]
    resources: [routing]
    verbs: [bypass]
{{- end }}
