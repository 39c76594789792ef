{{- /*
Upgrades the CRDs before the rest of the release, since Helm installs crds/ once and then never touches it.
Nothing runs on a rollback: an older schema would drop the newer fields from users' objects.
*/ -}}
{{- if .Values.crds.upgrade }}
{{- $name := printf "%s-crds" (.Release.Name | trunc 53 | trimSuffix "-") }}
{{- $labels := include "toolgate.hookLabels" (list . "crd-upgrade") | fromYaml }}
{{- /* The account and its rights exist only while the hooks run. */}}
{{- $hook := dict "helm.sh/hook" "pre-upgrade" "helm.sh/hook-weight" "-2" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson $labels }}
  annotations: {{ toJson $hook }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{ toJson $labels }}
  annotations: {{ toJson $hook }}
rules:
  # A server-side apply names its object, so `resourceNames` limits `create` too.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    verbs: [get, create, patch]
    resourceNames:
      {{- range $path, $_ := .Files.Glob "crds/*.yaml" }}
      - {{ ($.Files.Get $path | fromYaml).metadata.name }}
      {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels: {{ toJson $labels }}
  annotations: {{ toJson $hook }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ $name }}
    namespace: {{ .Release.Namespace | quote }}
---
# A failed Job stays, for its log.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson $labels }}
  annotations: {{ merge (dict "helm.sh/hook-weight" "-1") $hook | toJson }}
spec:
  backoffLimit: 2
  template:
    {{- include "toolgate.hookPod" (dict
      "root" .
      "name" "crd-upgrade"
      "args" (list "crds" "--apply")
      "pod" (dict "serviceAccountName" $name "restartPolicy" "Never")) | nindent 4 }}
{{- end }}
