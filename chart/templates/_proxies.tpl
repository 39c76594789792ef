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
{{- include "toolgate.requireSecrets" . }}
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
  objectName    the name of the objects that attach the filter
  settings      all the filter's settings
  selector      the labels of the proxy's pods
  podNamespace  where those pods run
The list is stored among the values, so that the cluster is read once and every template of one render gets the same.
*/}}
{{- define "toolgate.proxies" -}}
{{- if not (hasKey .Values "filledProxies") }}
{{- $_ := set .Values "filledProxies" (include "toolgate.fillProxies" .) }}
{{- end }}
{{- .Values.filledProxies }}
{{- end }}

{{- define "toolgate.fillProxies" -}}
{{- $all := list }}
{{- $seen := dict }}
{{- range $at, $given := .Values.proxies }}
  {{- $proxy := deepCopy $given }}
  {{- $isSidecar := eq .kind "istio-sidecar" }}
  {{- $isEnvoyGateway := eq .kind "envoy-gateway" }}

  {{- $id := printf "%s/%s" .namespace .name }}
  {{- if hasKey $seen $id }}
    {{- fail (printf "proxies[%d].name: %s is listed twice" $at $id) }}
  {{- end }}
  {{- $_ := set $seen $id true }}

  {{- $settings := dict "buffered" true "bindMcpSessions" true }}
  {{- if $.Values.portal.enabled }}{{ $_ := set $settings "portalURL" $.Values.portal.url }}{{ end }}
  {{- if $isSidecar }}
    {{- $settings = merge $settings (dict "server" $id "peerIdentity" "listener") }}
    {{- with .exemptPorts }}{{ $_ := set $settings "exemptPorts" . }}{{ end }}
  {{- else if eq .kind "istio-waypoint" }}
    {{- $settings = merge $settings (dict "namespaces" (list .namespace) "refuseUnnamed" true "peerIdentity" "istio") }}
  {{- else }}
    {{- $settings = merge $settings (dict "namespaces" (list "mcp-*") "refuseUnnamed" true) }}
    {{- $_ := set $settings "peerIdentity" (ternary "certificate" "listener" $isEnvoyGateway) }}
  {{- end }}
  {{- $way := include "toolgate.wayToSync" (list $ .kind) | fromJson }}
  {{- $sync := dig "settings" "policySync" dict $proxy }}
  {{- $sync = merge $sync (ternary (pick $way "authority") $way (hasKey $sync "cluster")) }}
  {{- range $name, $value := .settings }}
    {{- $_ := set $settings $name $value }}
  {{- end }}
  {{- $_ := set $settings "policySync" $sync }}
  {{- $listed := ternary (list (first (splitList "/" (toString $settings.server)))) $settings.namespaces $isSidecar }}

  {{- /* A proxy that is for its own namespace alone gets a token that reads only that namespace. */}}
  {{- $leavesTheRest := or (not (hasSuffix "-gateway" .kind)) (has "*" ($settings.excludeNamespaces | default list)) }}
  {{- if not (or $.Values.token.existingSecret $sync.token) }}
    {{- $token := include "toolgate.tokens" $ | trim | splitList "\n" | first | trim }}
    {{- if and $leavesTheRest (deepEqual (toStrings $listed) (toStrings (list .namespace))) }}
      {{- $token = printf "ns.%s.%s" .namespace (printf "%s:%s" .namespace $token | sha256sum) }}
    {{- end }}
    {{- $_ := set $sync "token" $token }}
  {{- end }}

  {{- if .selector }}
    {{- $_ := set $proxy "selectedByLabels" true }}
  {{- else if $isSidecar }}
    {{- $selector := lookup "v1" "Service" .namespace .name | dig "spec" "selector" dict }}
    {{- if not $selector }}
      {{- fail (printf "proxies[%d].selector: give the labels of the server's pods, such as `selector: {app: %s}`. Helm finds no Service %s to take them from." $at .name $id) }}
    {{- end }}
    {{- $proxy = merge $proxy (dict "selector" $selector "selectedByLabels" true) }}
  {{- else if $isEnvoyGateway }}
    {{- $_ := set $proxy "selector" (dict "gateway.envoyproxy.io/owning-gateway-name" .name "gateway.envoyproxy.io/owning-gateway-namespace" .namespace) }}
  {{- else }}
    {{- $_ := set $proxy "selector" (dict "gateway.networking.k8s.io/gateway-name" .name) }}
  {{- end }}
  {{- if not .podNamespace }}
    {{- $_ := set $proxy "podNamespace" .namespace }}
    {{- if $isEnvoyGateway }}{{ $_ := set $proxy "podNamespace" (include "toolgate.podNamespaceOf" (list $ $given)) }}{{ end }}
  {{- end }}

  {{- $_ := set $proxy "objectName" (.objectName | default (include "toolgate.objectName" (list $ $given))) }}
  {{- $_ := set $proxy "settings" $settings }}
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

{{/*
The metadata of an object that attaches the filter to a proxy. Takes the root and the proxy. More annotations can follow.
*/}}
{{- define "toolgate.proxyMetadata" -}}
{{- $proxy := index . 1 -}}
name: {{ $proxy.objectName }}
namespace: {{ $proxy.namespace | quote }}
labels:
  app.kubernetes.io/part-of: toolgate
  app.kubernetes.io/instance: {{ (index . 0).Release.Name | quote }}
  toolgate/proxy-kind: {{ $proxy.kind }}
annotations:
  {{- include "toolgate.lastWave" . | nindent 2 }}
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

{{/* The SHA-256 that pins the module: its image's digest, or else that of the file at its URL. */}}
{{- define "toolgate.moduleChecksum" -}}
{{- if .Values.module.image }}
{{- splitList "@sha256:" .Values.module.image | last }}
{{- else if .Values.module.url }}
{{- .Values.module.sha256 }}
{{- else }}
{{- .Values.image.moduleSha256 | required "image.moduleSha256: give what `policy-sync module --sha256` prints in your image, so that the proxies can check the module. The chart that `make images` packs has it." }}
{{- end }}
{{- end }}
