{{- /* Stops an install whose values do not fit together. values.schema.json checks each value by itself. */ -}}
{{- include "toolgate.requireSecrets" . }}
{{- with .Values.module }}
  {{- if and .image .url }}{{ fail "module.image and module.url: set only one of them" }}{{ end }}
  {{- if and .url (not .sha256) }}{{ fail "module.sha256 is required with module.url" }}{{ end }}
  {{- if and .sha256 (not .url) }}{{ fail "module.sha256 has no meaning without module.url" }}{{ end }}
{{- end }}
{{- if and .Values.token.value .Values.token.existingSecret }}
  {{- fail "token.value and token.existingSecret: set only one of them" }}
{{- end }}

{{- $kindsOf := dict
  "protect" (list "istio-gateway" "envoy-gateway")
  "selector" (list "istio-gateway" "istio-sidecar")
  "exemptPorts" (list "istio-sidecar")
  "listeners" (list "envoy-gateway")
  "maxRequests" (list "envoy-gateway")
  "podNamespace" (list "envoy-gateway") }}
{{- range $at, $proxy := .Values.proxies }}
  {{- range $field, $kinds := $kindsOf }}
    {{- if and (hasKey $proxy $field) (not (has $proxy.kind $kinds)) }}
      {{- fail (printf "proxies[%d].%s is only for the kind %s" $at $field (join " or " $kinds)) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- range $proxy := include "toolgate.proxies" . | fromJsonArray }}
  {{- $field := printf "proxies[%v]" .index }}
  {{- if and .settings.server (ne .kind "istio-sidecar") }}
    {{- fail (printf "%s.settings.server is only for the kind istio-sidecar" $field) }}
  {{- end }}
  {{- $governed := printf "^%s/" (include "toolgate.namespaceRegex" .settings.namespaces) }}
  {{- range $server := append (values (.settings.servers | default dict)) .settings.server | compact }}
    {{- if not (regexMatch $governed $server) }}
      {{- fail (printf "%s.settings.namespaces must cover the server %s" $field $server) }}
    {{- end }}
  {{- end }}
  {{- if and (eq .kind "envoy-gateway") (include "toolgate.mergesGateways" (list $ .)) }}
    {{- fail (printf "%s: the Gateway %s/%s shares its proxy with others (mergeGateways), which toolgate does not support. Give it a GatewayClass whose EnvoyProxy turns that off." $field .namespace .name) }}
  {{- end }}

  {{- $byName := without (.settings.excludeNamespaces | default list) "*" }}
  {{- $excluded := printf "^%s$" (include "toolgate.namespaceRegex" ($byName | default (list "-"))) }}
  {{- range concat (.settings.namespaces | default list) (append (values (.settings.servers | default dict)) .settings.server | compact) }}
    {{- if regexMatch $excluded (splitList "/" . | first | replace "*" "-any-name-") }}
      {{- fail (printf "%s.settings.excludeNamespaces takes away all of %s, which the settings also name. Remove one of the two." $field .) }}
    {{- end }}
  {{- end }}

  {{- /* In these cases only the admin knows whether the servers of other namespaces are guarded elsewhere. */}}
  {{- if not (hasKey .settings "excludeNamespaces") }}
    {{- $isForItsOwn := deepEqual (toStrings .settings.namespaces) (toStrings (list .namespace)) }}
    {{- if and $isForItsOwn (hasSuffix "-gateway" .kind) }}
      {{- fail (printf "%s lists only its own namespace, but a gateway judges the servers of every namespace, and so can read all their policies. In its settings, add `excludeNamespaces: []` for that, or `excludeNamespaces: [\"*\"]` to keep it to %s." $field .namespace) }}
    {{- end }}
    {{- if and $isForItsOwn (eq .kind "istio-waypoint") }}
      {{- if not (include "toolgate.seesCluster" $) }}
        {{- fail (printf "%s: Helm cannot see whether other namespaces use this waypoint. In its settings, add `excludeNamespaces: []` to refuse whatever could be MCP to their Services, or `excludeNamespaces: [\"*\"]` to leave those alone." $field) }}
      {{- end }}
      {{- range include "toolgate.gatewayOf" (list $ .) | fromJson | dig "spec" "listeners" list }}
        {{- if ne (dig "allowedRoutes" "namespaces" "from" "Same" .) "Same" }}
          {{- fail (printf "%s: other namespaces may use this waypoint, and it cannot tell which of their Services are servers. In its settings, list them in `namespaces`, or add `excludeNamespaces: [\"*\"]` to leave them unjudged." $field) }}
        {{- end }}
      {{- end }}
    {{- end }}
    {{- range $other := ternary $.Values.proxies list (hasSuffix "-gateway" .kind) }}
      {{- if not (or (hasSuffix "-gateway" $other.kind) (regexMatch $governed (print $other.namespace "/"))) }}
        {{- fail (printf "%s would judge calls to the servers in %s, which also has the %s %s. In its settings, add `excludeNamespaces: [%s]`. With `excludeNamespaces: []` both judge, and a call with a token then fails, since the gateway removes it." $field $other.namespace $other.kind $other.name $other.namespace) }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}

{{- /* Values that were left out by mistake would detach every proxy, as an uninstall does. */}}
{{- if and (not .Values.proxies) (not .Values.allowUnjudgedServers) (.Capabilities.APIVersions.Has "mcpruntime.org/v1alpha1") }}
  {{- $hadProxies := false }}
  {{- range list (list "extensions.istio.io/v1alpha1" "WasmPlugin") (list "gateway.envoyproxy.io/v1alpha1" "EnvoyExtensionPolicy") }}
    {{- if $.Capabilities.APIVersions.Has (join "/" .) }}
      {{- range lookup (first .) (last .) "" "" | dig "items" list }}
        {{- $owner := dig "metadata" "annotations" dict . }}
        {{- $hadProxies = or $hadProxies (and (eq (get $owner "meta.helm.sh/release-name") $.Release.Name) (eq (get $owner "meta.helm.sh/release-namespace") $.Release.Namespace)) }}
      {{- end }}
    {{- end }}
  {{- end }}
  {{- if and $hadProxies (lookup "mcpruntime.org/v1alpha1" "MCPServer" "" "" | dig "items" list) }}
    {{- fail "proxies is empty, so this upgrade would remove the filter and open every route to an MCPServer. If that is meant, add `allowUnjudgedServers: true`." }}
  {{- end }}
{{- end }}

{{- if and .Values.tls.rotation (or .Values.tls.secretName (not .Values.tls.enabled)) }}
  {{- fail "tls.rotation is only for the certificate that the chart makes" }}
{{- end }}
{{- if .Values.tls.only }}
{{- if not (include "toolgate.tlsSecret" .) }}
{{- fail "tls.only needs tls.enabled, with proxies or tls.secretName" }}
{{- end }}
{{- range include "toolgate.proxies" . | fromJsonArray }}
{{- if hasPrefix "outbound|9710|" .settings.policySync.cluster }}
{{- fail (printf "tls.only would cut off proxies[%v], which reaches policy-sync through the mesh on port 9710" .index) }}
{{- end }}
{{- end }}
{{- end }}
{{- if .Values.portal.enabled }}
  {{- range $field := list "url" "issuer" "clientID" }}
    {{- if not (get $.Values.portal $field) }}{{ fail (printf "portal.%s is required with portal.enabled" $field) }}{{ end }}
  {{- end }}
  {{- if and .Values.namespaces (not .Values.clusterRoles) }}
    {{- fail "portal.enabled with namespaces needs clusterRoles, or policy-sync would not see the portal's teams" }}
  {{- end }}
{{- end }}
