{{- /* Stops `helm uninstall` while there are servers, since it would open every route to them. */ -}}
{{- if and .Values.proxies (not .Values.allowUnjudgedServers) }}
{{- $arguments := list "check-uninstall" }}
{{- with .Values.namespaces }}{{ $arguments = append $arguments (printf "--namespaces=%s" (join "," .)) }}{{ end }}
# A failed Job stays, for its log.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ .Release.Name | trunc 30 | trimSuffix "-" }}-uninstall-would-open-servers
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "toolgate.hookLabels" (list . "uninstall-guard") | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  template:
    {{- include "toolgate.hookPod" (dict
      "root" .
      "name" "uninstall-guard"
      "args" $arguments
      "pod" (dict "serviceAccountName" (include "toolgate.name" .) "restartPolicy" "Never")) | nindent 4 }}
{{- end }}
