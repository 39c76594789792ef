{{/* What the chart reads of Envoy Gateway in the cluster, and how it names that one's listeners. */}}

{{/* A proxy's Gateway as JSON, or {} where Helm cannot read the cluster. Takes the root and the proxy. */}}
{{- define "toolgate.gatewayOf" -}}
{{- $proxy := index . 1 }}
{{- if (index . 0).Capabilities.APIVersions.Has "gateway.networking.k8s.io/v1" }}
{{- lookup "gateway.networking.k8s.io/v1" "Gateway" $proxy.namespace $proxy.name | toJson }}
{{- else }}{}{{ end }}
{{- end }}

{{/*
The controller of a proxy's Gateway as JSON, with its `namespace` and its `config`, or {} if it is not found. Any
tenant could make a ConfigMap of the right name, so only namespaces that an admin has given the controller's
cluster-wide rights are searched. Takes the root and the proxy.
*/}}
{{- define "toolgate.controllerOf" -}}
{{- $found := dict }}
{{- with include "toolgate.gatewayOf" . | fromJson }}
  {{- $wanted := lookup "gateway.networking.k8s.io/v1" "GatewayClass" "" .spec.gatewayClassName | dig "spec" "controllerName" "" }}
  {{- range $binding := lookup "rbac.authorization.k8s.io/v1" "ClusterRoleBinding" "" "" | dig "items" list }}
    {{- range ternary $binding.subjects list (hasSuffix "-envoy-gateway-rolebinding" $binding.metadata.name) }}
      {{- $config := lookup "v1" "ConfigMap" (.namespace | default "default") "envoy-gateway-config" | dig "data" "envoy-gateway.yaml" "" | fromYaml }}
      {{- if and $config (eq $wanted (dig "gateway" "controllerName" "gateway.envoyproxy.io/gatewayclass-controller" $config)) }}
        {{- $found = dict "namespace" .namespace "config" $config }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- toJson $found }}
{{- end }}

{{/* Where the pods of a Gateway's proxy run. Takes the root and the proxy. */}}
{{- define "toolgate.podNamespaceOf" -}}
{{- $controller := include "toolgate.controllerOf" . | fromJson }}
{{- if eq (dig "config" "provider" "kubernetes" "deploy" "type" "" $controller) "GatewayNamespace" }}
{{- (index . 1).namespace }}
{{- else }}
{{- $controller.namespace | default "envoy-gateway-system" }}
{{- end }}
{{- end }}

{{/* The EnvoyProxy of a Gateway's class as JSON, or {}. Takes the root and the proxy. */}}
{{- define "toolgate.envoyProxyOfClass" -}}
{{- $found := dict }}
{{- with include "toolgate.gatewayOf" . | fromJson }}
  {{- with lookup "gateway.networking.k8s.io/v1" "GatewayClass" "" .spec.gatewayClassName | dig "spec" "parametersRef" dict }}
    {{- $found = lookup "gateway.envoyproxy.io/v1alpha1" "EnvoyProxy" .namespace .name }}
  {{- end }}
{{- end }}
{{- toJson $found }}
{{- end }}

{{/* The EnvoyProxy that configures a Gateway as JSON: the Gateway's own, or else its class's, or else {}. */}}
{{- define "toolgate.envoyProxyOf" -}}
{{- with include "toolgate.gatewayOf" . | fromJson | dig "spec" "infrastructure" "parametersRef" dict }}
{{- lookup "gateway.envoyproxy.io/v1alpha1" "EnvoyProxy" (index $ 1).namespace .name | toJson }}
{{- else }}
{{- include "toolgate.envoyProxyOfClass" $ }}
{{- end }}
{{- end }}

{{/* "true" if the Gateway, its class or its controller's defaults set mergeGateways. Takes the root and the proxy. */}}
{{- define "toolgate.mergesGateways" -}}
{{- $own := include "toolgate.envoyProxyOf" . | fromJson | dig "spec" "mergeGateways" false }}
{{- $byDefault := include "toolgate.controllerOf" . | fromJson | dig "config" "envoyProxy" "mergeGateways" false }}
{{- if or $own (include "toolgate.envoyProxyOfClass" . | fromJson | dig "spec" "mergeGateways" $byDefault) }}true{{ end }}
{{- end }}

{{/* "true" if a BackendTrafficPolicy that is not the chart's targets the whole Gateway. Takes the root and the proxy. */}}
{{- define "toolgate.hasTrafficPolicy" -}}
{{- $proxy := index . 1 }}
{{- if (index . 0).Capabilities.APIVersions.Has "gateway.envoyproxy.io/v1alpha1" }}
  {{- range $policy := lookup "gateway.envoyproxy.io/v1alpha1" "BackendTrafficPolicy" $proxy.namespace "" | dig "items" list }}
    {{- range concat (dig "spec" "targetRefs" list $policy) (dig "spec" "targetSelectors" list $policy) (list (dig "spec" "targetRef" dict $policy)) }}
      {{- $isForIt := and (eq (get . "kind") "Gateway") (has (get . "name") (list $proxy.name "")) (not .sectionName) }}
      {{- if and $isForIt (ne $policy.metadata.name $proxy.objectName) }}true{{ end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}

{{/* The stat name from which the filter reads the backends of an Envoy Gateway cluster. */}}
{{- define "toolgate.clusterStatName" -}}
%ROUTE_KIND%/%ROUTE_NAMESPACE%/%ROUTE_NAME%/rule/%ROUTE_RULE_NUMBER%/backends/%BACKEND_REFS%
{{- end }}

{{/*
The start of a patch to a listener. Takes the listener's name, the operation, and the condition that picks HTTP
filters. The operation `add` inserts before each filter that is picked.
*/}}
{{- define "toolgate.listenerPatch" -}}
type: type.googleapis.com/envoy.config.listener.v3.Listener
name: {{ index . 0 | quote }}
operation:
  op: {{ index . 1 }}
  jsonPath: "$..http_filters[?({{ index . 2 }})]"
{{- end }}

{{/* A Gateway's listeners and those of its ListenerSets, as a JSON list. Takes the root and the proxy. */}}
{{- define "toolgate.listenersInCluster" -}}
{{- $proxy := index . 1 }}
{{- $listeners := include "toolgate.gatewayOf" . | fromJson | dig "spec" "listeners" list }}
{{- if and $listeners ((index . 0).Capabilities.APIVersions.Has "gateway.networking.k8s.io/v1/ListenerSet") }}
  {{- range $set := lookup "gateway.networking.k8s.io/v1" "ListenerSet" "" "" | dig "items" list }}
    {{- $parent := printf "%s/%s" ($set.spec.parentRef.namespace | default $set.metadata.namespace) $set.spec.parentRef.name }}
    {{- /* Any tenant can name the Gateway, so only a set that it has accepted counts. */}}
    {{- range dig "status" "conditions" list $set }}
      {{- if and (eq .type "Accepted") (eq .status "True") (eq $parent (printf "%s/%s" $proxy.namespace $proxy.name)) }}
        {{- range $set.spec.listeners }}
          {{- $name := printf "%s/%s/%s" $set.metadata.namespace $set.metadata.name .name }}
          {{- $listeners = append $listeners (dict "name" $name "port" .port "protocol" .protocol) }}
        {{- end }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- toJson $listeners }}
{{- end }}

{{/*
The names that Envoy may have for a Gateway's HTTP listeners, as JSON: a list of those that it should have, under
`expected`, and one of the `others`. Takes the root and the proxy.

Envoy has one listener for each port, and a second for HTTP/3. Depending on Envoy Gateway's version and flags, it is
named after the port, or after the first of the port's listeners that is ready. A patch for a name that Envoy does not
have is skipped, so all of them are patched. Only four listeners of a port count, to keep the patches small.
*/}}
{{- define "toolgate.listeners" -}}
{{- $proxy := index . 1 }}
{{- $prefix := printf "%s/%s/" $proxy.namespace $proxy.name }}
{{- $listeners := include "toolgate.listenersInCluster" . | fromJsonArray }}
{{- $expected := list }}
{{- $others := ternary (list "tcp-80" "tcp-443" "udp-443") list (empty $listeners) }}
{{- range $proxy.listeners | default (ternary (list "http" "https") list (empty $listeners)) }}
  {{- $isAPort := regexMatch "^tcp-[0-9]+$" . }}
  {{- $expected = append $expected (ternary . (print $prefix .) $isAPort) }}
  {{- if not (has . (list "http" "tcp-80")) }}
    {{- $others = append $others (ternary (replace "tcp-" "udp-" .) (print $prefix . "-quic") $isAPort) }}
  {{- end }}
{{- end }}
{{- $namedByPort := include "toolgate.controllerOf" . | fromJson | dig "config" "runtimeFlags" "enabled" list | has "XDSNameSchemeV2" }}
{{- $counts := dict }}
{{- range $listeners }}
  {{- $port := toString (int .port) }}
  {{- $earlier := int (get $counts $port) }}
  {{- if and (hasPrefix "HTTP" .protocol) (lt $earlier 4) }}
    {{- $_ := set $counts $port (add1 $earlier) }}
    {{- if eq $earlier 0 }}
      {{- $expected = append $expected (ternary (print "tcp-" $port) (print $prefix .name) $namedByPort) }}
    {{- end }}
    {{- $others = concat $others (list (print $prefix .name) (print "tcp-" $port)) }}
    {{- if eq .protocol "HTTPS" }}
      {{- $others = concat $others (list (print $prefix .name "-quic") (print "udp-" $port)) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- range $expected }}{{ $others = without $others . }}{{ end }}
{{- dict "expected" (uniq $expected) "others" (uniq $others) | toJson }}
{{- end }}
