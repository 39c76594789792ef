{{- /* Refuses tenants' objects that would take a call round the filter. docs/concepts/threat-model.md lists them. */ -}}
{{- $proxies := include "toolgate.proxies" . | fromJsonArray }}
{{- if and .Values.admissionPolicies.enabled $proxies }}
{{- $kinds := list }}
{{- $listed := list }}
{{- $istioNamespaces := list }}
{{- range $proxies }}
  {{- $kinds = append $kinds .kind }}
  {{- /* A sidecar judges whatever reaches its server, so nothing needs to be kept from it. */}}
  {{- if ne .kind "istio-sidecar" }}
    {{- $excluded := without (.settings.excludeNamespaces | default list) "*" | default (list "-") }}
    {{- $pair := list }}
    {{- range list .settings.namespaces $excluded }}{{ $pair = append $pair (printf "^%s$" (include "toolgate.namespaceRegex" .)) }}{{ end }}
    {{- $listed = append $listed $pair | uniq }}
  {{- end }}
  {{- if hasPrefix "istio-" .kind }}{{ $istioNamespaces = concat $istioNamespaces (list .namespace "istio-system") }}{{ end }}
{{- end }}
{{- $common := dict "root" . }}
{{- $byService := dict "root" . "byService" true "listed" $listed }}
{{- $ask := "Ask an admin, who is exempt." }}
{{- $routes := dict "networking.istio.io" "virtualservices" "gateway.networking.k8s.io" "httproutes, grpcroutes" "gateway.envoyproxy.io" "httproutefilters" }}

{{ include "toolgate.admissionPolicy" (merge (dict "name" "identity-headers" "resources" $routes) $byService) }}
    - name: identityHeaders
      expression: "['x-mcp-human-id', 'x-mcp-agent-id', 'x-mcp-team-id', 'x-mcp-agent-session']"
    # Such a VirtualService changes only the calls that the tenant's own pods make, before any filter sees them.
    - name: onlyForOwnPods
      expression: >-
        object.spec.?exportTo.orValue([]) == ['.'] && object.spec.?gateways.orValue(['mesh']) == ['mesh'] &&
        !{{ include "toolgate.isListed" "request.namespace" }} &&
        !(('services.toolgate/' + request.namespace) in variables.declared) &&
        object.spec.?http.orValue([]).all(rule, rule.?match.orValue([]).all(match, !has(match.gateways)))
  validations:
    - expression: >-
        variables.onlyForOwnPods || !(
        {{- include "toolgate.writesIdentityHeader" . | nindent 8 }})
      message: >-
        toolgate: a route may not write an X-MCP identity header. Envoy would do so after toolgate has verified
        the caller, and the server would believe it. {{ $ask }}

{{ include "toolgate.admissionPolicy" (merge (dict "name" "renamed-identity-headers" "resources" $routes "perServer" true) $common) }}
    - name: identityHeaders
      expression: >-
        (['humanIDHeader', 'agentIDHeader', 'teamIDHeader', 'sessionIDHeader', 'groupsHeader', 'rolesHeader']
        .map(field, params.?spec.?auth[?field].orValue('')) +
        ['headerName', 'upstreamTokenHeader'].map(field, params.?spec.?session[?field].orValue('')))
        .filter(name, name != '').map(name, name.lowerAscii().replace('_', '-'))
  validations:
    - expression: >-
        !({{ include "toolgate.writesIdentityHeader" . | indent 8 | trim }})
      messageExpression: >-
        'toolgate: a route may not write an identity header of the MCPServer ' + params.metadata.name +
        '. Envoy would do so after toolgate has verified the caller, and the server would believe it. {{ $ask }}'

{{- $readers := dict "networking.istio.io" "virtualservices" "gateway.networking.k8s.io" "httproutes, grpcroutes" "gateway.envoyproxy.io" "'*'" }}

{{ include "toolgate.admissionPolicy" (merge (dict "name" "token" "resources" $readers) $common) }}
  validations:
    - expression: "!'%s'.format([object.?spec.orValue({})]).contains('TOOLGATE_SYNC_TOKEN')"
      message: >-
        toolgate: TOOLGATE_SYNC_TOKEN reads every team's policy, so no plugin, header or log format may name it.

{{- if $istioNamespaces }}

{{ include "toolgate.admissionPolicy" (merge (dict "name" "istio-plugins" "deletes" true "resources" (dict "networking.istio.io" "envoyfilters" "extensions.istio.io" "'*'")) $common) }}
  validations:
    - expression: "!(request.namespace in {{ $istioNamespaces | uniq | toJson | replace "\"" "'" }})"
      message: >-
        toolgate: plugins and EnvoyFilters in this namespace run in a proxy that has toolgate's filter, and could
        turn it off or change a call after it was judged. {{ $ask }}
{{- end }}

{{- if $listed }}

{{ include "toolgate.admissionPolicy" (merge (dict "name" "routes" "resources" (dict "gateway.networking.k8s.io" "httproutes, grpcroutes, tcproutes, tlsroutes")) $byService) }}
    - name: rules
      expression: object.spec.?rules.orValue([])
  validations:
    - expression: >-
        !variables.rules.exists(rule, ([rule] + rule.?backendRefs.orValue([])).exists(part,
        part.?filters.orValue([]).exists(filter, has(filter.requestMirror) &&
        {{ include "toolgate.isGovernedBackend" "filter.requestMirror.backendRef" }})))
      message: >-
        toolgate: a route may not mirror requests to a governed Service. The copy would reach an MCP server
        without being judged by that server's policy. {{ $ask }}
    - expression: >-
        request.kind.kind in ['HTTPRoute', 'GRPCRoute'] || !variables.rules.exists(rule,
        rule.?backendRefs.orValue([]).exists(backend, {{ include "toolgate.isGovernedBackend" "backend" }}))
      message: >-
        toolgate: a TCPRoute or TLSRoute may not lead to a governed Service, since it passes no HTTP filter.
        Use an HTTPRoute.
    - expression: >-
        !variables.rules.exists(rule, rule.?backendRefs.orValue([]).exists(backend,
        {{ include "toolgate.isGovernedBackend" "backend" }} &&
        (backend.?kind.orValue('') == 'Hostname' || backend.?namespace.orValue(request.namespace) != request.namespace)))
      message: >-
        toolgate: a route may not lead to a governed Service of another namespace. Its author could change a
        call's headers, or its backend, after the call was judged. {{ $ask }}

{{ include "toolgate.admissionPolicy" (merge (dict "name" "service-aliases" "resources" (dict "" "services, endpoints" "discovery.k8s.io" "endpointslices")) $byService) }}
  validations:
    - expression: >-
        !{{ include "toolgate.isGovernedName" "object.?spec.?externalName.orValue('')" }}
      message: >-
        toolgate: an ExternalName Service may not stand for a governed Service. A mirror or a TCP
        route could reach the MCP server through it, unjudged. {{ $ask }}
    - expression: >-
        {{- if .Values.admissionPolicies.allowEndpointsFromPods }}
        'authentication.kubernetes.io/pod-name' in request.userInfo.?extra.orValue({}) ||
        {{- end }}
        size(object.?subsets.orValue([])) + size(object.?endpoints.orValue([])) == 0
      message: >-
        toolgate: addresses written by hand could give a governed MCP server a second, ungoverned name. Give the
        Service a selector. {{ $ask }}
{{- end }}

{{- if or (has "istio-gateway" $kinds) (has "istio-waypoint" $kinds) }}

{{ include "toolgate.admissionPolicy" (merge (dict "name" "istio-routes" "resources" (dict "networking.istio.io" "virtualservices, serviceentries, workloadentries, workloadgroups, gateways")) $byService) }}
    - name: http
      expression: object.spec.?http.orValue([])
  validations:
    - expression: >-
        !variables.http.exists(rule, ((has(rule.mirror) ? [rule.mirror] : []) +
        rule.?mirrors.orValue([]).map(mirror, mirror.destination)).exists(target,
        {{ include "toolgate.isGovernedHost" "target.host" }}))
      message: >-
        toolgate: a VirtualService may not mirror requests to a governed Service. The copy would reach an MCP
        server without being judged by that server's policy. {{ $ask }}
    - expression: >-
        request.kind.kind != 'VirtualService' ||
        !(object.spec.?tcp.orValue([]) + object.spec.?tls.orValue([])).exists(rule, rule.?route.orValue([]).exists(target,
        {{ include "toolgate.isGovernedHost" "target.destination.host" }}))
      message: >-
        toolgate: a tcp or tls route may not lead to a governed Service, since it passes no HTTP filter. Use an
        http route.
    - expression: >-
        !variables.http.exists(rule,
        ([rule] + rule.?route.orValue([])).exists(part, part.?headers.?request.hasValue()) &&
        (has(rule.delegate) ||
        rule.?route.orValue([]).exists(target, {{ include "toolgate.isGovernedName" "target.destination.host" }} &&
        target.destination.host.split('.')[1] != request.namespace)))
      message: >-
        toolgate: a route that leads to another team's governed server, or that is delegated,
        may not change request headers. Envoy would do so after the call was judged. {{ $ask }}
    - expression: >-
        request.kind.kind != 'ServiceEntry' || (size(object.spec.?exportTo.orValue([])) > 0 &&
        object.spec.exportTo.all(place, place in ['.', '~', request.namespace]))
      message: >-
        toolgate: a ServiceEntry that the gateway can see could give a governed MCP server a second name. Keep it
        to your namespace with exportTo: ["."]. {{ $ask }}
    - expression: "!(request.kind.kind in ['WorkloadEntry', 'WorkloadGroup'])"
      message: >-
        toolgate: a WorkloadEntry could put a governed MCP server's address behind an ungoverned Service. {{ $ask }}
    - expression: "!object.spec.?servers.orValue([]).exists(server, server.?tls.?mode.orValue('') == 'AUTO_PASSTHROUGH')"
      message: >-
        toolgate: AUTO_PASSTHROUGH lets a client reach any Service through the gateway, past every HTTP filter. {{ $ask }}
{{- end }}

{{- if has "envoy-gateway" $kinds }}

{{ include "toolgate.admissionPolicy" (merge (dict "name" "envoy-gateway" "resources" (dict "gateway.envoyproxy.io" "envoyextensionpolicies, envoypatchpolicies, backends, securitypolicies")) $byService) }}
  validations:
    - expression: request.kind.kind != 'EnvoyExtensionPolicy'
      message: >-
        toolgate: an EnvoyExtensionPolicy acts inside the shared proxy, where it can call any MCP server unjudged,
        or change a call's identity and destination. {{ $ask }}
    - expression: >-
        !object.spec.?extAuth.?recomputeRoute.orValue(false) &&
        !object.spec.?jwt.?providers.orValue([]).exists(provider, provider.?recomputeRoute.orValue(false))
      message: >-
        toolgate: with recomputeRoute, a policy could give a trusted peer's call another identity, and send it on to
        another team's server. {{ $ask }}
    - expression: request.kind.kind != 'EnvoyPatchPolicy'
      message: "toolgate: an EnvoyPatchPolicy can remove toolgate's filter. {{ $ask }}"
    - expression: request.kind.kind != 'Backend'
      message: "toolgate: a Backend could give a governed MCP server a second, ungoverned name. {{ $ask }}"
    - expression: >-
        !(object.spec.?extAuth.?http.?backendRefs.orValue([]) +
        (object.spec.?extAuth.?http.?backendRef.hasValue() ? [object.spec.extAuth.http.backendRef] : [])).exists(backend,
        backend.?namespace.orValue(request.namespace) != request.namespace &&
        {{ include "toolgate.isGovernedBackend" "backend" }})
      message: >-
        toolgate: an external authorization service gets a copy of each request, so it may not be another
        team's governed Service. {{ $ask }}
{{- end }}
{{- end }}
