{{/* What policy-sync does to close the ways round a gateway or a waypoint. */}}

{{/* The ServiceAccount in whose annotations policy-sync lists the servers' Services. It is empty if none is needed. */}}
{{- define "toolgate.serviceList" -}}
{{- $kinds := list }}
{{- range .Values.proxies }}{{ $kinds = append $kinds .kind }}{{ end }}
{{- if and .Values.admissionPolicies.enabled (without $kinds "istio-sidecar") }}
{{- .Release.Name | trunc 50 | trimSuffix "-" }}-service-list
{{- end }}
{{- end }}

{{/* "true" if policy-sync keeps a NetworkPolicy for each server. */}}
{{- define "toolgate.keepsNetworkPolicies" -}}
{{- $hasAGateway := false }}
{{- range .Values.proxies }}{{ $hasAGateway = or $hasAGateway (hasSuffix "-gateway" .kind) }}{{ end }}
{{- if and .Values.networkPolicy.servers $hasAGateway }}true{{ end }}
{{- end }}

{{/* The value of policy-sync's flag --protect. It is empty if there is nothing to do. */}}
{{- define "toolgate.protection" -}}
{{- $proxies := list }}
{{- range include "toolgate.proxies" . | fromJsonArray }}
  {{- if eq .kind "istio-sidecar" }}
    {{- $proxies = append $proxies (dict "kind" "sidecar" "server" .settings.server) }}
  {{- else }}
    {{- $pods := dict "kind" (splitList "-" .kind | last) "podNamespace" .podNamespace "selector" .selector }}
    {{- $proxies = append $proxies (merge $pods (pick .settings "namespaces" "excludeNamespaces")) }}
  {{- end }}
{{- end }}
{{- $protection := dict "release" .Release.Name "proxies" $proxies "networkPolicies" (not (empty (include "toolgate.keepsNetworkPolicies" .))) }}
{{- with include "toolgate.serviceList" . }}
  {{- $_ := set $protection "serviceList" (printf "%s/%s" $.Release.Namespace .) }}
{{- end }}
{{- if or $protection.networkPolicies $protection.serviceList }}{{ toJson $protection }}{{ end }}
{{- end }}

{{/* What policy-sync needs in each namespace that it watches, to keep the servers' NetworkPolicies. */}}
{{- define "toolgate.protectionRules" -}}
- apiGroups: [""]
  resources: [services]
  verbs: [list, watch]
- apiGroups: [discovery.k8s.io]
  resources: [endpointslices]
  verbs: [list, watch]
- apiGroups: [networking.k8s.io]
  resources: [networkpolicies]
  verbs: [list, watch, create, update, delete]
{{- end }}
