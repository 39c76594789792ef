{{/* What keeps the release whole where it is rendered without a cluster and then pruned, as under Argo CD. */}}

{{/* "true" if Helm can read the cluster, and otherwise empty. Every cluster has this namespace. */}}
{{- define "toolgate.seesCluster" -}}
{{- if not (hasKey .Values "seesCluster") }}
{{- $_ := set .Values "seesCluster" (not (empty (lookup "v1" "Namespace" "" "kube-system"))) }}
{{- end }}
{{- if .Values.seesCluster }}true{{ end }}
{{- end }}

{{/* The annotations of an object that must outlive its place in the release, under Helm, Argo CD and Flux. */}}
{{- define "toolgate.keep" -}}
helm.sh/resource-policy: keep
argocd.argoproj.io/sync-options: Prune=false,Delete=false
argocd.argoproj.io/compare-options: IgnoreExtraneous
kustomize.toolkit.fluxcd.io/prune: disabled
{{- end }}

{{/*
The annotation of an object that attaches the filter. Argo CD applies it only once policy-sync, in wave 0, is
healthy, and the module's server has been checked, in wave 1.
*/}}
{{- define "toolgate.lastWave" -}}
argocd.argoproj.io/sync-wave: "2"
{{- end }}

{{/* Stops a render that would make up a new secret each time, because it cannot read the one that it made before. */}}
{{- define "toolgate.requireSecrets" -}}
{{- if not (include "toolgate.seesCluster" .) }}
  {{- $missing := list }}
  {{- with .Values }}
    {{- if not (or .token.value .token.existingSecret) }}
      {{- $missing = append $missing "token.value" }}
    {{- end }}
    {{- if and .proxies .tls.enabled (not .tls.secretName) }}
      {{- $missing = append $missing "tls.secretName" }}
    {{- end }}
    {{- if and .proxies .tls.enabled (not .tls.ca) }}
      {{- $missing = append $missing "tls.ca" }}
    {{- end }}
    {{- if and .portal.enabled (not .portal.cookieKeySecret) }}
      {{- $missing = append $missing "portal.cookieKeySecret" }}
    {{- end }}
  {{- end }}
  {{- with $missing }}
    {{- fail (printf "Helm cannot read the cluster, so it cannot keep the chart's secrets from one render to the next. Set %s, as docs/tasks/install-with-gitops.md describes. For a trial of a Helm install, use --dry-run=server." (join ", " .)) }}
  {{- end }}
{{- end }}
{{- end }}
