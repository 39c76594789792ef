{{- /* Attaches the filter to Istio's gateways, sidecars and waypoints. */ -}}
{{- range $proxy := include "toolgate.proxies" . | fromJsonArray }}
{{- if hasPrefix "istio-" .kind }}
{{- $isSidecar := eq .kind "istio-sidecar" }}
{{- $isGateway := eq .kind "istio-gateway" }}
{{- $sync := .settings.policySync }}
{{- $usesMeshCluster := or (not (hasPrefix "toolgate/" $sync.cluster)) (hasPrefix "outbound|" (dig "formerCluster" "name" "" $sync)) }}
{{- /* Istio's name for our filter: from 1.30 on, and in 1.28 and 1.29. Only the patch that matches applies. */}}
{{- $ourNames := list
  (printf "extensions.istio.io/trafficextension/%s.%s~istio-translated-wasmplugin" .namespace .objectName)
  (printf "extensions.istio.io/wasmplugin/%s.%s" .namespace .objectName) }}
{{- $router := "envoy.filters.http.router" }}
---
apiVersion: extensions.istio.io/v1alpha1
kind: WasmPlugin
metadata:
  {{- include "toolgate.proxyMetadata" (list $ .) | nindent 2 }}
spec:
  {{- if .selectedByLabels }}
  selector:
    matchLabels:
      {{- toYaml .selector | nindent 6 }}
  {{- else }}
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: {{ .name | quote }}}
  {{- end }}
  {{- if $.Values.module.image }}
  url: oci://{{ $.Values.module.image }}
  {{- else }}
  url: {{ include "toolgate.moduleURL" $ | quote }}
  {{- end }}
  sha256: {{ include "toolgate.moduleChecksum" $ | quote }}
  {{- with $.Values.module.pullSecret }}
  imagePullSecret: {{ quote . }}
  {{- end }}
  {{- if $isSidecar }}
  # Inbound only, or the server's own outgoing calls would be judged too.
  match:
    - mode: SERVER
  # Ahead of Istio's JWT and RBAC filters, so that they see only identity headers that toolgate verified.
  phase: AUTHN
  {{- else }}
  # After Istio's JWT filter, which can change the route. Ahead of its RBAC filter, which then sees only
  # identity headers that toolgate verified.
  phase: AUTHZ
  {{- end }}
  # Fails closed, as FAIL_CLOSE does, and also restarts a crashed VM.
  failStrategy: FAIL_RELOAD
  {{- if not .settings.policySync.token }}
  vmConfig:
    env:
      # The token comes from the proxy's environment, so that it is in no resource or config dump.
      - {name: TOOLGATE_SYNC_TOKEN, valueFrom: HOST}
  {{- end }}
  # docs/reference/filter.md describes these settings.
  pluginConfig:
    {{- toYaml .settings | nindent 4 }}
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  {{- include "toolgate.proxyMetadata" (list $ .) | nindent 2 }}
  {{- if $usesMeshCluster }}
    # Keeps policy-sync's cluster where istiod sends a proxy only the clusters that it routes to.
    envoyfilter.istio.io/referenced-services: {{ $.Release.Namespace }}/{{ include "toolgate.host" $ }}
  {{- end }}
spec:
  {{- if .selectedByLabels }}
  workloadSelector:
    labels:
      {{- toYaml .selector | nindent 6 }}
  {{- else }}
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: {{ .name | quote }}}
  {{- end }}
  # Applied after other EnvoyFilters, so that none of their filters comes between toolgate and its neighbours.
  priority: 1000
  configPatches:
    {{- range include "toolgate.ownClusters" . | fromJsonArray }}
    # A cluster of our own for policy-sync, which no Sidecar resource can take away.
    - applyTo: CLUSTER
      match: {context: {{ get (dict "istio-gateway" "GATEWAY" "istio-sidecar" "SIDECAR_OUTBOUND" "istio-waypoint" "SIDECAR_INBOUND") $proxy.kind }}}
      patch:
        operation: ADD
        value:
          {{- include "toolgate.syncCluster" (list $ .) | nindent 10 }}
    {{- end }}
    {{- range $name := $ourNames }}
    # Istio's name for toolgate's filter depends on its version. Only the patches that match apply.
    - {{ include "toolgate.istioPatch" (list $proxy "INSERT_BEFORE" $name) | indent 6 | trim }}
          # It makes Envoy work out the route, so that toolgate sees the current one. It also gives toolgate's
          # refusals the route's CORS headers.
          name: envoy.filters.http.cors
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.cors.v3.Cors
    - {{ include "toolgate.istioPatch" (list $proxy "INSERT_AFTER" $name) | indent 6 | trim }}
          {{- include "toolgate.buffer" (list $ $proxy) | nindent 10 }}
    {{- end }}
    {{- if $isGateway }}
    - {{ include "toolgate.istioPatch" (list . "INSERT_BEFORE" $router) | indent 6 | trim }}
          {{- $.Files.Get "files/late-cluster.yaml" | trim | nindent 10 }}
    - {{ include "toolgate.istioPatch" (list . "INSERT_BEFORE" $router) | indent 6 | trim }}
          # Tells the route guard where the request is finally going.
          {{- include "toolgate.recordBackends" (list "toolgate.final-backends" "%UPSTREAM_CLUSTER_RAW%") | nindent 10 }}
    - {{ include "toolgate.istioPatch" (list . "INSERT_BEFORE" $router) | indent 6 | trim }}
          {{- include "toolgate.gatewayGuard" (dict "root" $ "proxy" . "named" "outbound\\|.*\\|[^.]+\\.[^.]+\\.svc\\..*" "someIn" ".*\\.%s\\.svc\\..*" "allIn" "outbound\\|.*\\|[^.]+\\.%s\\.svc\\..*") | nindent 10 }}
    {{- else if $isSidecar }}
    # What Istio takes for plain TCP passes no HTTP filter. Another Service's port name is enough to cause
    # that, so such connections are refused.
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter: {name: envoy.filters.network.tcp_proxy}
      patch:
        operation: INSERT_BEFORE
        value:
          name: toolgate.refuse-tcp
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.rbac.v3.RBAC
            stat_prefix: toolgate_refuse_tcp.
            {{- if .exemptPorts }}
            rules:
              policies:
                exempt-ports:
                  principals: [{any: true}]
                  permissions:
                    {{- range .exemptPorts }}
                    - destination_port: {{ . }}
                    {{- end }}
            {{- else }}
            # With no policy that allows a connection, all are refused.
            rules: {}
            {{- end }}
    {{- else }}
    - {{ include "toolgate.istioPatch" (list . "INSERT_BEFORE" $router) | indent 6 | trim }}
          {{- $.Files.Get "files/route-guard.yaml" | trim | nindent 10 }}
    {{- end }}
    - applyTo: NETWORK_FILTER
      match:
        {{- include "toolgate.istioListener" . | nindent 8 }}
          filterChain:
            filter: {name: envoy.filters.network.http_connection_manager}
      patch:
        operation: MERGE
        value:
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
            access_log:
              - {{ $.Files.Get "files/audit-log.yaml" | indent 16 | trim }}
{{- end }}
{{- end }}
