{{/* Pieces of Envoy configuration that depend on a proxy's settings. The fixed ones are in files/. */}}

{{/* A cluster that leads to policy-sync by its DNS name. Takes the root and the proxy. */}}
{{- define "toolgate.syncCluster" -}}
{{- $root := index . 0 }}
{{- $tls := $root.Values.tls | default dict }}
{{- $name := (index . 1).settings.policySync.cluster -}}
name: {{ $name | quote }}
type: STRICT_DNS
dns_lookup_family: V4_PREFERRED
connect_timeout: 2s
load_assignment:
  cluster_name: {{ $name | quote }}
  endpoints:
    - lb_endpoints:
        - endpoint:
            address:
              socket_address: {address: {{ include "toolgate.host" $root }}, port_value: {{ ternary 9710 9712 (empty $tls.secretName) }}}
{{- if $tls.secretName }}
{{- $ca := $tls.ca | default (lookup "v1" "Secret" $root.Release.Namespace $tls.secretName | dig "data" "ca.crt" "" | b64dec) }}
transport_socket:
  name: envoy.transport_sockets.tls
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
    sni: {{ include "toolgate.host" $root }}
    common_tls_context:
      tls_params: {tls_maximum_protocol_version: TLSv1_3}
      validation_context:
        trusted_ca: {inline_string: {{ required "tls.ca: give the CA, since Helm finds no ca.crt in the Secret tls.secretName" $ca | quote }}}
        match_typed_subject_alt_names: [{san_type: DNS, matcher: {exact: {{ include "toolgate.host" $root }}}}]
{{- end }}
{{- end }}

{{/* Puts the name of the request's cluster into the filter state. Takes the filter's name and the format. */}}
{{- define "toolgate.recordBackends" -}}
name: {{ index . 0 }}
typed_config:
  "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
  on_request_headers:
    - object_key: toolgate.backends
      factory_key: envoy.string
      format_string: {text_format_source: {inline_string: "{{ index . 1 }}"}}
{{- end }}

{{/* A principal of the route guard that holds where the final cluster's name fits a regular expression. */}}
{{- define "toolgate.backendsMatch" -}}
{filter_state: {key: toolgate.backends, string_match: {safe_regex: {regex: {{ squote . }}}}}}
{{- end }}

{{/*
The route guard, with what a gateway adds to it. Takes `root`, `proxy`, and two regular expressions for the name
of the final cluster: `named` fits a cluster that names its Services, and `governed` one in a governed namespace.
*/}}
{{- define "toolgate.gatewayGuard" -}}
{{- $guard := .root.Files.Get "files/route-guard.yaml" | trim }}
{{- $ungoverned := printf "{not_id: %s}" (include "toolgate.backendsMatch" .governed) }}
{{- if eq .proxy.kind "envoy-gateway" }}
{{- regexReplaceAll "(?s)\n *# toolgate recorded no destination.*" $guard "" }}
      # toolgate did not run, and the destination is ungoverned. Envoy Gateway leaves toolgate out of a
      # listener on which every route has an EnvoyExtensionPolicy of its own.
      4-not-recorded:
        permissions: [{any: true}]
        principals:
          - and_ids:
              ids:
                - not_id: {filter_state: {key: wasm.toolgate.destination, string_match: {safe_regex: {regex: .*}}}}
                - {{ $ungoverned }}
{{- else }}
{{- $guard }}
{{- end }}
{{- /* The `servers` setting can make any cluster a governed one. */}}
{{- if not .proxy.settings.servers }}
      # Another filter moved an ungoverned request to another ungoverned Service. The second regular
      # expression must cover the `namespaces` setting.
      5-still-ungoverned:
        permissions: [{any: true}]
        principals:
          - and_ids:
              ids:
                - filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}
                - {{ include "toolgate.backendsMatch" .named }}
                - {{ $ungoverned }}
{{- end }}
{{- end }}

{{/* The buffer filter, with a limit 1 MiB above the filter's own. Takes the root and the proxy. */}}
{{- define "toolgate.buffer" -}}
{{- $limit := add (int64 ((index . 1).settings.maxBodyBytes | default 4194304)) 1048576 }}
{{- (index . 0).Files.Get "files/buffer.yaml" | trim | replace "5242880" (toString $limit) }}
{{- end }}

{{/* A proxy's Gateway as JSON, or {} where Helm cannot read the cluster. Takes the root and the proxy. */}}
{{- define "toolgate.gatewayOf" -}}
{{- $proxy := index . 1 }}
{{- if (index . 0).Capabilities.APIVersions.Has "gateway.networking.k8s.io/v1" }}
{{- lookup "gateway.networking.k8s.io/v1" "Gateway" $proxy.namespace $proxy.name | toJson }}
{{- else }}{}{{ end }}
{{- end }}

{{/* The EnvoyProxy that configures a Gateway as JSON: the Gateway's own, or else its class's, or else {}. */}}
{{- define "toolgate.envoyProxyOf" -}}
{{- $gateway := include "toolgate.gatewayOf" . | fromJson }}
{{- $found := dict }}
{{- if $gateway }}
  {{- $class := lookup "gateway.networking.k8s.io/v1" "GatewayClass" "" $gateway.spec.gatewayClassName }}
  {{- with dig "spec" "parametersRef" dict $class }}
    {{- $found = lookup "gateway.envoyproxy.io/v1alpha1" "EnvoyProxy" .namespace .name }}
  {{- end }}
  {{- with dig "spec" "infrastructure" "parametersRef" dict $gateway }}
    {{- if not (dig "spec" "mergeGateways" false $found) }}
      {{- $found = lookup "gateway.envoyproxy.io/v1alpha1" "EnvoyProxy" $gateway.metadata.namespace .name }}
    {{- end }}
  {{- end }}
{{- end }}
{{- toJson $found }}
{{- end }}

{{/* The stat name from which the filter reads the backends of an Envoy Gateway cluster. */}}
{{- define "toolgate.clusterStatName" -}}
%ROUTE_KIND%/%ROUTE_NAMESPACE%/%ROUTE_NAME%/rule/%ROUTE_RULE_NUMBER%/backends/%BACKEND_REFS%
{{- end }}

{{/* Which of an Istio proxy's listeners a patch is for. Istio patches a waypoint's as SIDECAR_INBOUND. */}}
{{- define "toolgate.istioListener" -}}
context: {{ ternary "GATEWAY" "SIDECAR_INBOUND" (eq .kind "istio-gateway") }}
listener:
  {{- if eq .kind "istio-waypoint" }}
  name: main_internal
  {{- end }}
{{- end }}

{{/* The start of a patch that inserts an HTTP filter. Takes the proxy, the operation and the filter to go beside. */}}
{{- define "toolgate.istioPatch" -}}
applyTo: HTTP_FILTER
match:
  {{- include "toolgate.istioListener" (index . 0) | nindent 2 }}
    filterChain:
      filter:
        name: envoy.filters.network.http_connection_manager
        subFilter: {name: {{ index . 2 }}}
patch:
  operation: {{ index . 1 }}
  value:
{{- end }}

{{/*
The start of a patch to an Envoy Gateway listener. Takes the listener's name, the operation, and the condition
that picks HTTP filters. The operation `add` inserts before each filter that is picked.
*/}}
{{- define "toolgate.listenerPatch" -}}
type: type.googleapis.com/envoy.config.listener.v3.Listener
name: {{ index . 0 | quote }}
operation:
  op: {{ index . 1 }}
  jsonPath: "$..http_filters[?({{ index . 2 }})]"
{{- end }}

{{/*
The names that Envoy has for a Gateway's HTTP listeners, as a JSON list. Takes the root and the proxy.
Listeners that share a port are one listener in Envoy, which has the name of the first.
*/}}
{{- define "toolgate.listeners" -}}
{{- $proxy := index . 1 }}
{{- $names := $proxy.listeners | default list }}
{{- if not $names }}
  {{- $config := lookup "v1" "ConfigMap" $proxy.podNamespace "envoy-gateway-config" | dig "data" "envoy-gateway.yaml" "" | fromYaml }}
  {{- $namedByPort := has "XDSNameSchemeV2" (dig "runtimeFlags" "enabled" list $config) }}
  {{- $ports := dict }}
  {{- range include "toolgate.gatewayOf" . | fromJson | dig "spec" "listeners" list }}
    {{- if and (hasPrefix "HTTP" .protocol) (not (hasKey $ports (toString .port))) }}
      {{- $_ := set $ports (toString .port) true }}
      {{- $names = append $names (ternary (printf "tcp-%v" .port) .name $namedByPort) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- $full := list }}
{{- range $names | default (list "http" "https") }}
  {{- $full = append $full (ternary . (printf "%s/%s/%s" $proxy.namespace $proxy.name .) (regexMatch "^tcp-[0-9]+$" .)) }}
{{- end }}
{{- toJson $full }}
{{- end }}
