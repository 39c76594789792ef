{{- /* Attaches the filter to Envoy Gateway's proxies. */ -}}
{{- range $proxy := include "toolgate.proxies" . | fromJsonArray }}
{{- if eq .kind "envoy-gateway" }}
{{- $ours := printf "@.name=='envoy.filters.http.wasm/envoyextensionpolicy/%s/%s/wasm/0'" .namespace .objectName }}
{{- $router := "@.name=='envoy.filters.http.router'" }}
{{- /*
Until the patch with the new VM's ID arrives, Envoy gives the plugin's new settings to the module that it has, which
refuses any that it does not know. So in an upgrade from before 0.3.0, the newer settings come with that patch.
*/}}
{{- $running := lookup "apps/v1" "Deployment" $.Release.Namespace (include "toolgate.name" $) | dig "metadata" "labels" "app.kubernetes.io/version" "" }}
{{- $replacesAnOlderModule := and $running (semverCompare "<0.3.0" $running) }}
{{- $pluginSettings := .settings }}
{{- if $replacesAnOlderModule }}
  {{- $sync := omit .settings.policySync "formerCluster" }}
  {{- with .settings.policySync.formerCluster }}{{ $_ := set $sync "cluster" .name }}{{ end }}
  {{- $pluginSettings = set (omit .settings "excludeNamespaces") "policySync" $sync }}
{{- end }}
---
# The Gateway must refer to this, unless it has an EnvoyProxy already: then set clusterStatName in that one.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  {{- include "toolgate.proxyMetadata" (list $ .) | nindent 2 }}
    # Envoy Gateway deletes the proxy of a Gateway whose EnvoyProxy is missing.
    {{- include "toolgate.keep" . | nindent 4 }}
spec:
  # toolgate must come after the filters that can change the route, as it does by default.
  filterOrder: []
  {{- if not .settings.policySync.token }}
  provider:
    type: Kubernetes
    kubernetes:
      envoyDeployment:
        container:
          env:
            # The Secret is in the namespace of the proxy's pods.
            - name: TOOLGATE_SYNC_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ $.Values.token.existingSecret | quote }}, key: token}
  {{- end }}
  telemetry:
    metrics:
      # A cluster's name gives only its route. This puts its backends where the filter can read them.
      clusterStatName: "{{ include "toolgate.clusterStatName" . }}"
    # Envoy Gateway's usual access log. The audit log comes from the EnvoyPatchPolicy below.
    accessLog:
      settings:
        - sinks: [{type: File, file: {path: /dev/stdout}}]
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  {{- include "toolgate.proxyMetadata" (list $ .) | nindent 2 }}
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: {{ .name | quote }}}
  wasm:
    - name: toolgate
      code:
        {{- if $.Values.module.image }}
        type: Image
        image:
          url: {{ $.Values.module.image }}
          {{- with $.Values.module.pullSecret }}
          pullSecretRef: {name: {{ quote . }}}
          {{- end }}
        {{- else }}
        type: HTTP
        http:
          url: {{ include "toolgate.moduleURL" $ | quote }}
          sha256: {{ include "toolgate.moduleChecksum" $ | quote }}
        {{- end }}
      failOpen: false
      {{- if not .settings.policySync.token }}
      env:
        hostKeys: [TOOLGATE_SYNC_TOKEN]
      {{- end }}
      # docs/reference/filter.md describes these settings.
      config:
        {{- toYaml $pluginSettings | nindent 8 }}
{{- $maxRequests := int (dig "maxRequests" 16384 $proxy) }}
{{- if and $maxRequests (not (include "toolgate.hasTrafficPolicy" (list $ .))) }}
---
# Each idle MCP client keeps a request open. By default Envoy allows 1,024 to a backend, and makes the next ones wait.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: BackendTrafficPolicy
metadata:
  {{- include "toolgate.proxyMetadata" (list $ .) | nindent 2 }}
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: {{ .name | quote }}}
  circuitBreaker:
    maxParallelRequests: {{ $maxRequests }}
    maxPendingRequests: {{ $maxRequests }}
    # Higher, since a request past the limit on connections would wait, and one past that on requests gets 503.
    maxConnections: {{ mul 2 $maxRequests }}
{{- end }}
{{- range $group, $listeners := include "toolgate.listeners" (list $ .) | fromJson }}
{{- $isSpare := eq $group "others" }}
{{- if or $listeners (not $isSpare) }}
---
{{- if $isSpare }}
# The same patches, for the other names that Envoy may give the listeners. Its status lists those that were not found.
# It is a policy of its own because that status would hide an error in the first.
{{- end }}
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata:
  {{- $name := print $proxy.objectName (ternary "-other-names" "" $isSpare) }}
  {{- include "toolgate.proxyMetadata" (list $ (merge (dict "objectName" $name) $proxy)) | nindent 2 }}
spec:
  targetRef: {group: gateway.networking.k8s.io, kind: Gateway, name: {{ $proxy.name | quote }}}
  type: JSONPatch
  # Applied after other patches, so that none of their filters comes between toolgate and its neighbours.
  priority: 1000
  jsonPatches:
    {{- range ternary list (include "toolgate.ownClusters" $proxy | fromJsonArray) $isSpare }}
    - type: type.googleapis.com/envoy.config.cluster.v3.Cluster
      name: {{ quote . }}
      operation:
        op: add
        path: ""
        value:
          {{- include "toolgate.syncCluster" (list $ .) | nindent 10 }}
    {{- end }}
    {{- range $listener := $listeners }}

    # The listener {{ $listener }}.
    # Envoy Gateway turns a plugin on route by route, and a route's own EnvoyExtensionPolicy would leave
    # toolgate off. This turns it on for all.
    - {{ include "toolgate.listenerPatch" (list $listener "remove" $ours) | indent 6 | trim }}
        path: disabled
    # Envoy picks a VM by this ID before it has fetched the module. With an unchanged ID, it would keep
    # running the old module after an upgrade.
    - {{ include "toolgate.listenerPatch" (list $listener "add" $ours) | indent 6 | trim }}
        path: typed_config/config/vm_config/vm_id
        value: {{ printf "toolgate-%s" (list $.Values.module.image (include "toolgate.moduleURL" $) $.Values.module.sha256 | toJson | sha256sum | trunc 16) }}
    {{- if $replacesAnOlderModule }}
    - {{ include "toolgate.listenerPatch" (list $listener "add" $ours) | indent 6 | trim }}
        path: typed_config/config/configuration/value
        value: {{ toJson $proxy.settings | toJson }}
    {{- end }}
    - {{ include "toolgate.listenerPatch" (list $listener "add" $ours) | indent 6 | trim }}
        value:
          # It changes nothing, but it makes Envoy work out the route, so that toolgate sees the current one.
          name: toolgate.current-route
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
    - {{ include "toolgate.listenerPatch" (list $listener "add" $ours) | indent 6 | trim }}
        value:
          # Tells toolgate the backends of the route's cluster.
          {{- include "toolgate.recordBackends" (list "toolgate.backends" "%UPSTREAM_CLUSTER%") | nindent 10 }}
    # Also before a global rate limit: while that is asked, Envoy would otherwise hold only 32 KiB of a body.
    - {{ include "toolgate.listenerPatch" (list $listener "add" (printf "%s || @.name=='envoy.filters.http.ratelimit'" $router)) | indent 6 | trim }}
        value:
          {{- include "toolgate.buffer" (list $ $proxy) | nindent 10 }}
              # It also skips every request of a listener that lacks toolgate, and so the filter that sets this key.
              on_no_match:
                matcher:
                  matcher_list:
                    matchers:
                      - predicate:
                          not_matcher:
                            single_predicate:
                              input:
                                name: backends
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                                  key: toolgate.backends
                              value_match: {safe_regex: {google_re2: {}, regex: .*}}
                        on_match:
                          action:
                            name: skip
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
    - {{ include "toolgate.listenerPatch" (list $listener "add" $router) | indent 6 | trim }}
        value:
          {{- $.Files.Get "files/late-cluster.yaml" | trim | nindent 10 }}
    - {{ include "toolgate.listenerPatch" (list $listener "add" $router) | indent 6 | trim }}
        value:
          # Tells the route guard where the request is finally going.
          {{- include "toolgate.recordBackends" (list "toolgate.final-backends" "%UPSTREAM_CLUSTER%") | nindent 10 }}
    - {{ include "toolgate.listenerPatch" (list $listener "add" $router) | indent 6 | trim }}
        value:
          {{- include "toolgate.gatewayGuard" (dict "root" $ "proxy" $proxy "named" "service(import)?/.*|.*/backends/.*" "someIn" ".*[/|]%s/.*" "allIn" "(service(import)?/|([^/]+/){5}backends/)(%s/[^|]+[|]?)+") | nindent 10 }}
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      name: {{ $listener | quote }}
      operation:
        op: add
        jsonPath: "$..filters[?(@.name=='envoy.filters.network.http_connection_manager')].typed_config"
        path: access_log/-
        value:
          {{- $.Files.Get "files/audit-log.yaml" | trim | nindent 10 }}
    {{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
