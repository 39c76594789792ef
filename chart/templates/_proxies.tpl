{{/* What the templates need to know of the entries of `proxies`. */}}

{{- define "toolgate.host" -}}
{{ include "toolgate.name" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{/*
The text of the token Secret: the value given, or else the one in the cluster, or else a new one.
It is stored among the values, so that every template of one render gets the same.
*/}}
{{- define "toolgate.tokens" -}}
{{- if not .Values.token.value }}
{{- $stored := lookup "v1" "Secret" .Release.Namespace (include "toolgate.tokenSecret" .) | dig "data" "token" "" | b64dec }}
{{- $_ := set .Values.token "value" ($stored | default (randAlphaNum 48)) }}
{{- end }}
{{- .Values.token.value }}
{{- end }}

{{/* A regular expression for the namespaces that a list of globs covers. An empty list covers all. */}}
{{- define "toolgate.namespaceRegex" -}}
({{ . | default (list "*") | uniq | join "|" | replace "*" "[a-z0-9-]*" }})
{{- end }}

{{/*
The entries of `proxies` as a JSON list, each with these filled in:
  objectName  the name of the objects that attach the filter
  settings    all the filter's settings
  selector    the labels of the proxy's pods
  governed    globs for the namespaces whose servers it governs
*/}}
{{- define "toolgate.proxies" -}}
{{- $all := list }}
{{- $seen := dict }}
{{- range $at, $given := .Values.proxies }}
  {{- $proxy := deepCopy $given }}
  {{- $isSidecar := eq .kind "istio-sidecar" }}
  {{- $isEnvoyGateway := eq .kind "envoy-gateway" }}
  {{- $host := include "toolgate.host" $ }}

  {{- $id := printf "%s/%s" .namespace .name }}
  {{- if hasKey $seen $id }}
    {{- fail (printf "proxies[%d].name: %s is listed twice" $at $id) }}
  {{- end }}
  {{- $_ := set $seen $id true }}

  {{- $settings := dict "buffered" true "bindMcpSessions" true }}
  {{- if ($.Values.portal).enabled }}{{ $_ := set $settings "portalURL" $.Values.portal.url }}{{ end }}
  {{- $cluster := printf "outbound|9710||%s" $host }}
  {{- if $isSidecar }}
    {{- $settings = merge $settings (dict "server" $id "peerIdentity" "listener") }}
    {{- with .exemptPorts }}{{ $_ := set $settings "exemptPorts" . }}{{ end }}
  {{- else if eq .kind "istio-waypoint" }}
    {{- $settings = merge $settings (dict "namespaces" (list .namespace) "refuseUnnamed" true "peerIdentity" "istio") }}
  {{- else }}
    {{- $settings = merge $settings (dict "namespaces" (list "mcp-*") "refuseUnnamed" true) }}
    {{- $_ := set $settings "peerIdentity" (ternary "certificate" "listener" $isEnvoyGateway) }}
  {{- end }}
  {{- if or $isSidecar $isEnvoyGateway }}
    {{- $cluster = printf "toolgate/%s" $host }}
  {{- end }}
  {{- $sync := merge (dig "settings" "policySync" dict $proxy) (dict "cluster" $cluster "authority" $host) }}
  {{- range $name, $value := .settings }}
    {{- $_ := set $settings $name $value }}
  {{- end }}
  {{- $_ := set $settings "policySync" $sync }}
  {{- $governed := ternary (list (first (splitList "/" (toString $settings.server)))) $settings.namespaces $isSidecar }}

  {{- /* A proxy that governs only its own namespace gets a token that reads only that namespace. */}}
  {{- if not (or $.Values.token.existingSecret $sync.token) }}
    {{- $token := include "toolgate.tokens" $ | trim | splitList "\n" | first | trim }}
    {{- if deepEqual (toStrings $governed) (toStrings (list .namespace)) }}
      {{- $token = printf "ns.%s.%s" .namespace (printf "%s:%s" .namespace $token | sha256sum) }}
    {{- end }}
    {{- $_ := set $sync "token" $token }}
  {{- end }}

  {{- if .selector }}
    {{- $_ := set $proxy "selectedByLabels" true }}
  {{- else if $isSidecar }}
    {{- $selector := lookup "v1" "Service" .namespace .name | dig "spec" "selector" (dict "app" .name) }}
    {{- $proxy = merge $proxy (dict "selector" $selector "selectedByLabels" true) }}
  {{- else if $isEnvoyGateway }}
    {{- $_ := set $proxy "selector" (dict "gateway.envoyproxy.io/owning-gateway-name" .name "gateway.envoyproxy.io/owning-gateway-namespace" .namespace) }}
  {{- else }}
    {{- $_ := set $proxy "selector" (dict "gateway.networking.k8s.io/gateway-name" .name) }}
  {{- end }}
  {{- $_ := set $proxy "podNamespace" (.podNamespace | default (ternary "envoy-gateway-system" .namespace $isEnvoyGateway)) }}

  {{- $_ := set $proxy "objectName" (.objectName | default (include "toolgate.objectName" (list $ $given))) }}
  {{- $_ := set $proxy "settings" $settings }}
  {{- $_ := set $proxy "governed" $governed }}
  {{- $_ := set $proxy "index" $at }}
  {{- $all = append $all $proxy }}
{{- end }}
{{- toJson $all }}
{{- end }}

{{/*
RELEASE-NAME, unless the proxy already has a plugin named `toolgate`, as applied by hand from envoy/.
That one is replaced in place: a second plugin beside it would judge each call twice.
*/}}
{{- define "toolgate.objectName" -}}
{{- $root := index . 0 }}
{{- $proxy := index . 1 }}
{{- $name := printf "%s-%s" $root.Release.Name $proxy.name }}
{{- $type := ternary (list "gateway.envoyproxy.io/v1alpha1" "EnvoyExtensionPolicy") (list "extensions.istio.io/v1alpha1" "WasmPlugin") (eq $proxy.kind "envoy-gateway") }}
{{- if and (ne $proxy.kind "istio-sidecar") ($root.Capabilities.APIVersions.Has (first $type)) }}
  {{- $spec := lookup (first $type) (last $type) $proxy.namespace "toolgate" | dig "spec" dict }}
  {{- range $spec.targetRefs }}
    {{- if eq .name $proxy.name }}{{ $name = "toolgate" }}{{ end }}
  {{- end }}
  {{- if and $proxy.selector (deepEqual (dig "selector" "matchLabels" dict $spec) $proxy.selector) }}{{ $name = "toolgate" }}{{ end }}
{{- end }}
{{- $name }}
{{- end }}

{{/* The metadata of an object that attaches the filter to a proxy. Takes the root and the proxy. */}}
{{- define "toolgate.proxyMetadata" -}}
{{- $proxy := index . 1 -}}
name: {{ $proxy.objectName }}
namespace: {{ $proxy.namespace | quote }}
labels:
  app.kubernetes.io/part-of: toolgate
  app.kubernetes.io/instance: {{ (index . 0).Release.Name | quote }}
  toolgate/proxy-kind: {{ $proxy.kind }}
{{- end }}

{{/* A NetworkPolicy's peer for the pods of a proxy. */}}
{{- define "toolgate.proxyPeer" -}}
namespaceSelector:
  matchLabels:
    kubernetes.io/metadata.name: {{ .podNamespace | quote }}
podSelector:
  matchLabels:
    {{- toYaml .selector | nindent 4 }}
{{- end }}

{{/* The name of the Deployment and Service that serve the module of this chart's image, if no other source is set. */}}
{{- define "toolgate.moduleServer" -}}
{{ .Release.Name | trunc 40 | trimSuffix "-" }}-module-{{ include "toolgate.image" . | sha256sum | trunc 10 }}
{{- end }}

{{- define "toolgate.moduleURL" -}}
{{ .Values.module.url | default (printf "http://%s.%s.svc.%s:9711/filter.wasm" (include "toolgate.moduleServer" .) .Release.Namespace .Values.clusterDomain) }}
{{- end }}

{{/* The SHA-256 that pins the module: its image's digest, or that of the file at module.url. It may be empty. */}}
{{- define "toolgate.moduleChecksum" -}}
{{ ternary (splitList "@sha256:" .Values.module.image | last) .Values.module.sha256 (ne .Values.module.image "") }}
{{- end }}
