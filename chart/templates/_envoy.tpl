{{/* Pieces of Envoy configuration that depend on a proxy's settings. The fixed ones are in files/. */}}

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

{{/* A principal of the route guard that holds where the filter state has this key. */}}
{{- define "toolgate.hasState" -}}
{filter_state: {key: {{ . }}, string_match: {safe_regex: {regex: .*}}}}
{{- end }}

{{/*
The route guard, with what a gateway adds to it. It knows the filter's settings, but not which Services have an
MCPServer. Takes `root`, `proxy`, and regular expressions for the name of the final cluster, with `%s` for namespaces:
  named   fits a cluster that names its Services
  someIn  fits one that has a Service in those namespaces
  allIn   fits one that has no other Service
*/}}
{{- define "toolgate.gatewayGuard" -}}
{{- $guard := .root.Files.Get "files/route-guard.yaml" | trim }}
{{- $settings := .proxy.settings }}
{{- $unlisted := printf "{not_id: %s}" (include "toolgate.backendsMatch" (printf .someIn (include "toolgate.namespaceRegex" $settings.namespaces))) }}
{{- if eq .proxy.kind "envoy-gateway" }}
{{- regexReplaceAll "(?s)\n *# toolgate recorded no destination.*" $guard "" }}
      # toolgate did not run. Envoy Gateway leaves it out of a listener on which every route has an
      # EnvoyExtensionPolicy of its own. The regular expression must cover the `namespaces` setting.
      4-not-recorded:
        {{- if has "*" ($settings.excludeNamespaces | default list) }}
        permissions: [{any: true}]
        {{- else }}
        # The destination may have an MCPServer, so only what cannot be MCP passes.
        permissions:
          - and_rules:
              rules:
                - header: {name: ":method", string_match: {safe_regex: {regex: GET|HEAD|OPTIONS}}}
                - not_rule: {header: {name: accept, string_match: {contains: text/event-stream, ignore_case: true}}}
                - not_rule: {header: {name: mcp-session-id, present_match: true}}
                - not_rule: {header: {name: upgrade, present_match: true}}
        {{- end }}
        principals:
          - and_ids:
              ids:
                - not_id: {{ include "toolgate.hasState" "wasm.toolgate.destination" }}
                - {{ $unlisted }}
{{- else }}
{{- $guard }}
{{- end }}
{{- /* The `servers` setting can make any cluster a governed one. */}}
{{- if not $settings.servers }}
      # Another filter moved an ungoverned request to a Service outside `namespaces`, which the last regular
      # expression must cover. toolgate pins the request if any Service out there has an MCPServer.
      5-still-ungoverned:
        permissions: [{any: true}]
        principals:
          - and_ids:
              ids:
                - filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}
                - not_id: {{ include "toolgate.hasState" "wasm.toolgate.pinned" }}
                - {{ include "toolgate.backendsMatch" .named }}
                - {{ $unlisted }}
{{- with without ($settings.excludeNamespaces | default list) "*" }}
      # toolgate did not judge the request, and it is going to a namespace of `excludeNamespaces`.
      6-excluded:
        permissions: [{any: true}]
        principals:
          - and_ids:
              ids:
                - or_ids:
                    ids:
                      - filter_state: {key: wasm.toolgate.ungoverned, string_match: {exact: "true"}}
                      - not_id: {{ include "toolgate.hasState" "wasm.toolgate.destination" }}
                - {{ include "toolgate.backendsMatch" (printf $.allIn (include "toolgate.namespaceRegex" .)) }}
{{- end }}
{{- end }}
{{- end }}

{{/* The buffer filter, with a limit 1 MiB above the filter's own. Takes the root and the proxy. */}}
{{- define "toolgate.buffer" -}}
{{- $limit := add (int64 ((index . 1).settings.maxBodyBytes | default 4194304)) 1048576 }}
{{- (index . 0).Files.Get "files/buffer.yaml" | trim | replace "5242880" (toString $limit) }}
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
