{{/* What the pods of the chart's Helm hooks share. */}}

{{/* The labels of a hook's objects, which never match policy-sync's selector. Takes the root and the name. */}}
{{- define "toolgate.hookLabels" -}}
app.kubernetes.io/name: {{ index . 1 }}
app.kubernetes.io/instance: {{ (index . 0).Release.Name | quote }}
app.kubernetes.io/part-of: toolgate
{{- end }}

{{/*
A pod template that runs one command of policy-sync. Takes:
  root       the chart
  name       the container's name, and the label app.kubernetes.io/name
  args       the command's arguments
  labels     further labels
  pod        further fields of the pod's spec
  container  further fields of the container
*/}}
{{- define "toolgate.hookPod" -}}
{{- $values := .root.Values }}
{{- $labels := include "toolgate.hookLabels" (list .root .name) | fromYaml }}
{{- /* The pods stay out of a mesh: a sidecar can keep a Job from ending, and the module is fetched without mTLS. */}}
{{- $outOfMesh := dict "sidecar.istio.io/inject" "false" "istio.io/dataplane-mode" "none" -}}
metadata:
  labels:
    {{- merge $labels (.labels | default dict) $outOfMesh $values.podLabels | toYaml | nindent 4 }}
spec:
  {{- toYaml .pod | nindent 2 }}
  securityContext:
    {{- toYaml $values.podSecurityContext | nindent 4 }}
  containers:
    - name: {{ .name }}
      image: {{ include "toolgate.image" .root | quote }}
      imagePullPolicy: {{ $values.image.pullPolicy }}
      args: {{ toJson .args }}
      terminationMessagePolicy: FallbackToLogsOnError
      resources:
        requests: {cpu: 10m, memory: 16Mi}
        limits: {memory: 128Mi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      {{- with .container }}
      {{- toYaml . | nindent 6 }}
      {{- end }}
  {{- with $values.image.pullSecrets }}
  imagePullSecrets:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- range $field := list "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
  {{- with get $values $field }}
  {{- dict $field . | toYaml | nindent 2 }}
  {{- end }}
  {{- end }}
{{- end }}
