{{- /* Stops an install whose values do not fit together. values.schema.json checks each value by itself. */ -}}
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
  {{- if and (eq .kind "envoy-gateway") (include "toolgate.envoyProxyOf" (list $ .) | fromJson | dig "spec" "mergeGateways" false) }}
    {{- fail (printf "%s: the Gateway %s/%s shares its proxy with others (mergeGateways), which toolgate does not support. Give it a GatewayClass without that setting." $field .namespace .name) }}
  {{- end }}
{{- end }}
{{- if (.Values.tls).only }}
{{- if not .Values.tls.secretName }}
{{- fail "tls.only needs tls.secretName" }}
{{- end }}
{{- range include "toolgate.proxies" . | fromJsonArray }}
{{- if hasPrefix "outbound|9710|" .settings.policySync.cluster }}
{{- fail (printf "tls.only would cut off proxies[%v], which reaches policy-sync through the mesh on port 9710" .index) }}
{{- end }}
{{- end }}
{{- end }}
{{- if (.Values.portal).enabled }}
  {{- range $field := list "url" "issuer" "clientID" }}
    {{- if not (get $.Values.portal $field) }}{{ fail (printf "portal.%s is required with portal.enabled" $field) }}{{ end }}
  {{- end }}
  {{- if and .Values.namespaces (not .Values.clusterRoles) }}
    {{- fail "portal.enabled with namespaces needs clusterRoles, or policy-sync would not see the portal's teams" }}
  {{- end }}
{{- end }}
