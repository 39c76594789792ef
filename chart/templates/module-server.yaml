{{- /*
Serves the module where neither module.image nor module.url is set. Each image has a server of its own, so a URL
always gives the same module. Under Helm the objects are hooks: they are up before any plugin names them, and Helm
does not delete them, so the older URL still answers after a rollback. Argo CD deletes hooks when a sync fails, so
where Helm cannot read the cluster they are ordinary objects, which waves put in order.
*/ -}}
{{- if and .Values.proxies (not .Values.module.image) (not .Values.module.url) }}
{{- $name := include "toolgate.moduleServer" . }}
{{- $own := dict "toolgate/module-server" $name }}
{{- $order := dict "helm.sh/hook" "pre-install,pre-upgrade" "helm.sh/hook-weight" "0" "helm.sh/hook-delete-policy" "hook-failed" }}
{{- $orderOfJob := dict "helm.sh/hook" "pre-install,pre-upgrade" "helm.sh/hook-weight" "1" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- if not (include "toolgate.seesCluster" .) }}
  {{- $order = dict "argocd.argoproj.io/sync-options" "PruneLast=true" }}
  {{- $orderOfJob = dict "argocd.argoproj.io/hook" "Sync" "argocd.argoproj.io/sync-wave" "1" "argocd.argoproj.io/hook-delete-policy" "BeforeHookCreation,HookSucceeded" }}
{{- end }}
{{- /* Helm would create a hook again on each upgrade, so one that is already there is left out. */}}
{{- if not (lookup "apps/v1" "Deployment" .Release.Namespace $name) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "toolgate.hookLabels" (list . "module-server") | nindent 4 }}
  annotations: {{ toJson $order }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{ toJson $own }}
  template:
    {{- $spread := dict "maxSkew" 1 "topologyKey" "kubernetes.io/hostname" "whenUnsatisfiable" "ScheduleAnyway" "labelSelector" (dict "matchLabels" $own) }}
    {{- $health := dict "path" "/healthz" "port" "module" }}
    {{- include "toolgate.hookPod" (dict
      "root" .
      "name" "module-server"
      "args" (list "module" "--listen=0.0.0.0:9711")
      "labels" $own
      "pod" (dict "automountServiceAccountToken" false "topologySpreadConstraints" (list $spread))
      "container" (dict
        "ports" (list (dict "name" "module" "containerPort" 9711))
        "readinessProbe" (dict "httpGet" $health "periodSeconds" 2)
        "livenessProbe" (dict "httpGet" $health "timeoutSeconds" 5))) | nindent 4 }}
{{- end }}
{{- if not (lookup "v1" "Service" .Release.Namespace $name) }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "toolgate.hookLabels" (list . "module-server") | nindent 4 }}
  annotations: {{ toJson $order }}
spec:
  selector: {{ toJson $own }}
  ports:
    - {name: http-module, port: 9711, targetPort: module, appProtocol: http}
{{- end }}
---
# No plugin changes until this Job has seen the URL serve the pinned module. A failed Job stays, for its log.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-wait
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "toolgate.hookLabels" (list . "module-wait") | nindent 4 }}
  annotations: {{ toJson $orderOfJob }}
spec:
  backoffLimit: 0
  template:
    {{- include "toolgate.hookPod" (dict
      "root" .
      "name" "module-wait"
      "args" (list "module" (printf "--wait-for=%s" (include "toolgate.moduleURL" .)) (printf "--expect-sha256=%s" (include "toolgate.moduleChecksum" .)))
      "pod" (dict "automountServiceAccountToken" false "restartPolicy" "Never")) | nindent 4 }}
{{- end }}
