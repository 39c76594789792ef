# What tenants may not create beside either gateway, where the servers are in the namespaces mcp-*.
# `make set-ups` generates this from the chart, which is the easier way to install it. To apply it by hand,
# see "Without Helm's help" in docs/tasks/install.md.
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: toolgate-identity-headers
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  failurePolicy: Fail
  paramKind: {apiVersion: v1, kind: ServiceAccount}
  matchConstraints:
    resourceRules:
      - apiGroups: ["gateway.envoyproxy.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [httproutefilters]
      - apiGroups: ["gateway.networking.k8s.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [httproutes, grpcroutes]
      - apiGroups: ["networking.istio.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [virtualservices]
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in [] || !(
        request.userInfo.username in ["system:kube-controller-manager"] ||
        request.userInfo.groups.exists(group, group in ["system:serviceaccounts:kube-system","system:serviceaccounts:istio-system"]) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  variables:
    - name: listed
      expression: "dyn([['^(mcp-[a-z0-9-]*)$','^(-)$']])"
    # For each namespace, the names of the Services that have an MCPServer: `,NAME,NAME,`, or `*` for all.
    - name: declared
      expression: "params == null ? dyn({}) : dyn(params.metadata.?annotations.orValue({}))"
    - name: identityHeaders
      expression: "['x-mcp-human-id', 'x-mcp-agent-id', 'x-mcp-team-id', 'x-mcp-agent-session']"
    # Such a VirtualService changes only the calls that the tenant's own pods make, before any filter sees them.
    - name: onlyForOwnPods
      expression: >-
        object.spec.?exportTo.orValue([]) == ['.'] && object.spec.?gateways.orValue(['mesh']) == ['mesh'] &&
        !variables.listed.exists(proxy, request.namespace.matches(proxy[0]) && !request.namespace.matches(proxy[1])) &&
        !(('services.toolgate/' + request.namespace) in variables.declared) &&
        object.spec.?http.orValue([]).all(rule, rule.?match.orValue([]).all(match, !has(match.gateways)))
  validations:
    - expression: >-
        variables.onlyForOwnPods || !(
        object.spec.?http.orValue([]).exists(rule, ([rule] + rule.?route.orValue([])).exists(part,
          ['set', 'add'].exists(operation, part.?headers.?request[?operation].orValue({}).exists(name,
            name.lowerAscii().replace('_', '-') in variables.identityHeaders)))) ||
        object.spec.?rules.orValue([]).exists(rule, ([rule] + rule.?backendRefs.orValue([])).exists(part,
          part.?filters.orValue([]).exists(filter, ['set', 'add'].exists(operation,
            filter.?requestHeaderModifier[?operation].orValue([]).exists(header,
              header.name.lowerAscii().replace('_', '-') in variables.identityHeaders))))) ||
        object.spec.?credentialInjection.?header.orValue('').lowerAscii().replace('_', '-') in variables.identityHeaders)
      message: >-
        toolgate: a route may not write an X-MCP identity header. Envoy would do so after toolgate has verified
        the caller, and the server would believe it. Ask an admin, who is exempt.

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: toolgate-renamed-identity-headers
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  failurePolicy: Fail
  paramKind: {apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer}
  matchConstraints:
    resourceRules:
      - apiGroups: ["gateway.envoyproxy.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [httproutefilters]
      - apiGroups: ["gateway.networking.k8s.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [httproutes, grpcroutes]
      - apiGroups: ["networking.istio.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [virtualservices]
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in [] || !(
        request.userInfo.username in ["system:kube-controller-manager"] ||
        request.userInfo.groups.exists(group, group in ["system:serviceaccounts:kube-system","system:serviceaccounts:istio-system"]) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  variables:
    - name: identityHeaders
      expression: >-
        (['humanIDHeader', 'agentIDHeader', 'teamIDHeader', 'sessionIDHeader', 'groupsHeader', 'rolesHeader']
        .map(field, params.?spec.?auth[?field].orValue('')) +
        ['headerName', 'upstreamTokenHeader'].map(field, params.?spec.?session[?field].orValue('')))
        .filter(name, name != '').map(name, name.lowerAscii().replace('_', '-'))
  validations:
    - expression: >-
        !(object.spec.?http.orValue([]).exists(rule, ([rule] + rule.?route.orValue([])).exists(part,
          ['set', 'add'].exists(operation, part.?headers.?request[?operation].orValue({}).exists(name,
            name.lowerAscii().replace('_', '-') in variables.identityHeaders)))) ||
        object.spec.?rules.orValue([]).exists(rule, ([rule] + rule.?backendRefs.orValue([])).exists(part,
          part.?filters.orValue([]).exists(filter, ['set', 'add'].exists(operation,
            filter.?requestHeaderModifier[?operation].orValue([]).exists(header,
              header.name.lowerAscii().replace('_', '-') in variables.identityHeaders))))) ||
        object.spec.?credentialInjection.?header.orValue('').lowerAscii().replace('_', '-') in variables.identityHeaders)
      messageExpression: >-
        'toolgate: a route may not write an identity header of the MCPServer ' + params.metadata.name +
        '. Envoy would do so after toolgate has verified the caller, and the server would believe it. Ask an admin, who is exempt.'

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: toolgate-token
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: ["gateway.envoyproxy.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: ['*']
      - apiGroups: ["gateway.networking.k8s.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [httproutes, grpcroutes]
      - apiGroups: ["networking.istio.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [virtualservices]
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in [] || !(
        request.userInfo.username in ["system:kube-controller-manager"] ||
        request.userInfo.groups.exists(group, group in ["system:serviceaccounts:kube-system","system:serviceaccounts:istio-system"]) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  validations:
    - expression: "!'%s'.format([object.?spec.orValue({})]).contains('TOOLGATE_SYNC_TOKEN')"
      message: >-
        toolgate: TOOLGATE_SYNC_TOKEN reads every team's policy, so no plugin, header or log format may name it.

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: toolgate-istio-plugins
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: ["extensions.istio.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE, DELETE]
        resources: ['*']
      - apiGroups: ["networking.istio.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE, DELETE]
        resources: [envoyfilters]
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in [] || !(
        request.userInfo.username in ["system:kube-controller-manager"] ||
        request.userInfo.groups.exists(group, group in ["system:serviceaccounts:kube-system","system:serviceaccounts:istio-system"]) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  validations:
    - expression: "!(request.namespace in ['gateways','istio-system'])"
      message: >-
        toolgate: plugins and EnvoyFilters in this namespace run in a proxy that has toolgate's filter, and could
        turn it off or change a call after it was judged. Ask an admin, who is exempt.

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: toolgate-routes
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  failurePolicy: Fail
  paramKind: {apiVersion: v1, kind: ServiceAccount}
  matchConstraints:
    resourceRules:
      - apiGroups: ["gateway.networking.k8s.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [httproutes, grpcroutes, tcproutes, tlsroutes]
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in [] || !(
        request.userInfo.username in ["system:kube-controller-manager"] ||
        request.userInfo.groups.exists(group, group in ["system:serviceaccounts:kube-system","system:serviceaccounts:istio-system"]) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  variables:
    - name: listed
      expression: "dyn([['^(mcp-[a-z0-9-]*)$','^(-)$']])"
    # For each namespace, the names of the Services that have an MCPServer: `,NAME,NAME,`, or `*` for all.
    - name: declared
      expression: "params == null ? dyn({}) : dyn(params.metadata.?annotations.orValue({}))"
    - name: rules
      expression: object.spec.?rules.orValue([])
  validations:
    - expression: >-
        !variables.rules.exists(rule, ([rule] + rule.?backendRefs.orValue([])).exists(part,
        part.?filters.orValue([]).exists(filter, has(filter.requestMirror) &&
        (filter.requestMirror.backendRef.?kind.orValue('') == 'Hostname' ? [filter.requestMirror.backendRef.name.lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && (variables.listed.exists(proxy, labels[1].matches(proxy[0]) && !labels[1].matches(proxy[1])) || [variables.declared[?('services.toolgate/' + labels[1])].orValue('')].exists(names, names == '*' || names.contains(',' + labels[0] + ',')))) : (variables.listed.exists(proxy, filter.requestMirror.backendRef.?namespace.orValue(request.namespace).matches(proxy[0]) && !filter.requestMirror.backendRef.?namespace.orValue(request.namespace).matches(proxy[1])) || [variables.declared[?('services.toolgate/' + filter.requestMirror.backendRef.?namespace.orValue(request.namespace))].orValue('')].exists(names, names == '*' || names.contains(',' + filter.requestMirror.backendRef.name + ',')))))))
      message: >-
        toolgate: a route may not mirror requests to a governed Service. The copy would reach an MCP server
        without being judged by that server's policy. Ask an admin, who is exempt.
    - expression: >-
        request.kind.kind in ['HTTPRoute', 'GRPCRoute'] || !variables.rules.exists(rule,
        rule.?backendRefs.orValue([]).exists(backend, (backend.?kind.orValue('') == 'Hostname' ? [backend.name.lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && (variables.listed.exists(proxy, labels[1].matches(proxy[0]) && !labels[1].matches(proxy[1])) || [variables.declared[?('services.toolgate/' + labels[1])].orValue('')].exists(names, names == '*' || names.contains(',' + labels[0] + ',')))) : (variables.listed.exists(proxy, backend.?namespace.orValue(request.namespace).matches(proxy[0]) && !backend.?namespace.orValue(request.namespace).matches(proxy[1])) || [variables.declared[?('services.toolgate/' + backend.?namespace.orValue(request.namespace))].orValue('')].exists(names, names == '*' || names.contains(',' + backend.name + ','))))))
      message: >-
        toolgate: a TCPRoute or TLSRoute may not lead to a governed Service, since it passes no HTTP filter.
        Use an HTTPRoute.
    - expression: >-
        !variables.rules.exists(rule, rule.?backendRefs.orValue([]).exists(backend,
        (backend.?kind.orValue('') == 'Hostname' ? [backend.name.lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && (variables.listed.exists(proxy, labels[1].matches(proxy[0]) && !labels[1].matches(proxy[1])) || [variables.declared[?('services.toolgate/' + labels[1])].orValue('')].exists(names, names == '*' || names.contains(',' + labels[0] + ',')))) : (variables.listed.exists(proxy, backend.?namespace.orValue(request.namespace).matches(proxy[0]) && !backend.?namespace.orValue(request.namespace).matches(proxy[1])) || [variables.declared[?('services.toolgate/' + backend.?namespace.orValue(request.namespace))].orValue('')].exists(names, names == '*' || names.contains(',' + backend.name + ',')))) &&
        (backend.?kind.orValue('') == 'Hostname' || backend.?namespace.orValue(request.namespace) != request.namespace)))
      message: >-
        toolgate: a route may not lead to a governed Service of another namespace. Its author could change a
        call's headers, or its backend, after the call was judged. Ask an admin, who is exempt.

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: toolgate-service-aliases
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  failurePolicy: Fail
  paramKind: {apiVersion: v1, kind: ServiceAccount}
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [services, endpoints]
      - apiGroups: ["discovery.k8s.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [endpointslices]
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in [] || !(
        request.userInfo.username in ["system:kube-controller-manager"] ||
        request.userInfo.groups.exists(group, group in ["system:serviceaccounts:kube-system","system:serviceaccounts:istio-system"]) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  variables:
    - name: listed
      expression: "dyn([['^(mcp-[a-z0-9-]*)$','^(-)$']])"
    # For each namespace, the names of the Services that have an MCPServer: `,NAME,NAME,`, or `*` for all.
    - name: declared
      expression: "params == null ? dyn({}) : dyn(params.metadata.?annotations.orValue({}))"
  validations:
    - expression: >-
        ![object.?spec.?externalName.orValue('').lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && (variables.listed.exists(proxy, labels[1].matches(proxy[0]) && !labels[1].matches(proxy[1])) || [variables.declared[?('services.toolgate/' + labels[1])].orValue('')].exists(names, names == '*' || names.contains(',' + labels[0] + ','))))
      message: >-
        toolgate: an ExternalName Service may not stand for a governed Service. A mirror or a TCP
        route could reach the MCP server through it, unjudged. Ask an admin, who is exempt.
    - expression: >-
        size(object.?subsets.orValue([])) + size(object.?endpoints.orValue([])) == 0
      message: >-
        toolgate: addresses written by hand could give a governed MCP server a second, ungoverned name. Give the
        Service a selector. Ask an admin, who is exempt.

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: toolgate-istio-routes
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  failurePolicy: Fail
  paramKind: {apiVersion: v1, kind: ServiceAccount}
  matchConstraints:
    resourceRules:
      - apiGroups: ["networking.istio.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [virtualservices, serviceentries, workloadentries, workloadgroups, gateways]
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in [] || !(
        request.userInfo.username in ["system:kube-controller-manager"] ||
        request.userInfo.groups.exists(group, group in ["system:serviceaccounts:kube-system","system:serviceaccounts:istio-system"]) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  variables:
    - name: listed
      expression: "dyn([['^(mcp-[a-z0-9-]*)$','^(-)$']])"
    # For each namespace, the names of the Services that have an MCPServer: `,NAME,NAME,`, or `*` for all.
    - name: declared
      expression: "params == null ? dyn({}) : dyn(params.metadata.?annotations.orValue({}))"
    - name: http
      expression: object.spec.?http.orValue([])
  validations:
    - expression: >-
        !variables.http.exists(rule, ((has(rule.mirror) ? [rule.mirror] : []) +
        rule.?mirrors.orValue([]).map(mirror, mirror.destination)).exists(target,
        (target.host.contains('.') ? [target.host.lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && (variables.listed.exists(proxy, labels[1].matches(proxy[0]) && !labels[1].matches(proxy[1])) || [variables.declared[?('services.toolgate/' + labels[1])].orValue('')].exists(names, names == '*' || names.contains(',' + labels[0] + ',')))) : (variables.listed.exists(proxy, request.namespace.matches(proxy[0]) && !request.namespace.matches(proxy[1])) || [variables.declared[?('services.toolgate/' + request.namespace)].orValue('')].exists(names, names == '*' || names.contains(',' + target.host + ','))))))
      message: >-
        toolgate: a VirtualService may not mirror requests to a governed Service. The copy would reach an MCP
        server without being judged by that server's policy. Ask an admin, who is exempt.
    - expression: >-
        request.kind.kind != 'VirtualService' ||
        !(object.spec.?tcp.orValue([]) + object.spec.?tls.orValue([])).exists(rule, rule.?route.orValue([]).exists(target,
        (target.destination.host.contains('.') ? [target.destination.host.lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && (variables.listed.exists(proxy, labels[1].matches(proxy[0]) && !labels[1].matches(proxy[1])) || [variables.declared[?('services.toolgate/' + labels[1])].orValue('')].exists(names, names == '*' || names.contains(',' + labels[0] + ',')))) : (variables.listed.exists(proxy, request.namespace.matches(proxy[0]) && !request.namespace.matches(proxy[1])) || [variables.declared[?('services.toolgate/' + request.namespace)].orValue('')].exists(names, names == '*' || names.contains(',' + target.destination.host + ','))))))
      message: >-
        toolgate: a tcp or tls route may not lead to a governed Service, since it passes no HTTP filter. Use an
        http route.
    - expression: >-
        !variables.http.exists(rule,
        ([rule] + rule.?route.orValue([])).exists(part, part.?headers.?request.hasValue()) &&
        (has(rule.delegate) ||
        rule.?route.orValue([]).exists(target, [target.destination.host.lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && (variables.listed.exists(proxy, labels[1].matches(proxy[0]) && !labels[1].matches(proxy[1])) || [variables.declared[?('services.toolgate/' + labels[1])].orValue('')].exists(names, names == '*' || names.contains(',' + labels[0] + ',')))) &&
        target.destination.host.split('.')[1] != request.namespace)))
      message: >-
        toolgate: a route that leads to another team's governed server, or that is delegated,
        may not change request headers. Envoy would do so after the call was judged. Ask an admin, who is exempt.
    - expression: >-
        request.kind.kind != 'ServiceEntry' || (size(object.spec.?exportTo.orValue([])) > 0 &&
        object.spec.exportTo.all(place, place in ['.', '~', request.namespace]))
      message: >-
        toolgate: a ServiceEntry that the gateway can see could give a governed MCP server a second name. Keep it
        to your namespace with exportTo: ["."]. Ask an admin, who is exempt.
    - expression: "!(request.kind.kind in ['WorkloadEntry', 'WorkloadGroup'])"
      message: >-
        toolgate: a WorkloadEntry could put a governed MCP server's address behind an ungoverned Service. Ask an admin, who is exempt.
    - expression: "!object.spec.?servers.orValue([]).exists(server, server.?tls.?mode.orValue('') == 'AUTO_PASSTHROUGH')"
      message: >-
        toolgate: AUTO_PASSTHROUGH lets a client reach any Service through the gateway, past every HTTP filter. Ask an admin, who is exempt.

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: toolgate-envoy-gateway
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  failurePolicy: Fail
  paramKind: {apiVersion: v1, kind: ServiceAccount}
  matchConstraints:
    resourceRules:
      - apiGroups: ["gateway.envoyproxy.io"]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE]
        resources: [envoyextensionpolicies, envoypatchpolicies, backends, securitypolicies]
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in [] || !(
        request.userInfo.username in ["system:kube-controller-manager"] ||
        request.userInfo.groups.exists(group, group in ["system:serviceaccounts:kube-system","system:serviceaccounts:istio-system"]) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  variables:
    - name: listed
      expression: "dyn([['^(mcp-[a-z0-9-]*)$','^(-)$']])"
    # For each namespace, the names of the Services that have an MCPServer: `,NAME,NAME,`, or `*` for all.
    - name: declared
      expression: "params == null ? dyn({}) : dyn(params.metadata.?annotations.orValue({}))"
  validations:
    - expression: request.kind.kind != 'EnvoyExtensionPolicy'
      message: >-
        toolgate: an EnvoyExtensionPolicy acts inside the shared proxy, where it can call any MCP server unjudged,
        or change a call's identity and destination. Ask an admin, who is exempt.
    - expression: >-
        !object.spec.?extAuth.?recomputeRoute.orValue(false) &&
        !object.spec.?jwt.?providers.orValue([]).exists(provider, provider.?recomputeRoute.orValue(false))
      message: >-
        toolgate: with recomputeRoute, a policy could give a trusted peer's call another identity, and send it on to
        another team's server. Ask an admin, who is exempt.
    - expression: request.kind.kind != 'EnvoyPatchPolicy'
      message: "toolgate: an EnvoyPatchPolicy can remove toolgate's filter. Ask an admin, who is exempt."
    - expression: request.kind.kind != 'Backend'
      message: "toolgate: a Backend could give a governed MCP server a second, ungoverned name. Ask an admin, who is exempt."
    - expression: >-
        !(object.spec.?extAuth.?http.?backendRefs.orValue([]) +
        (object.spec.?extAuth.?http.?backendRef.hasValue() ? [object.spec.extAuth.http.backendRef] : [])).exists(backend,
        backend.?namespace.orValue(request.namespace) != request.namespace &&
        (backend.?kind.orValue('') == 'Hostname' ? [backend.name.lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && (variables.listed.exists(proxy, labels[1].matches(proxy[0]) && !labels[1].matches(proxy[1])) || [variables.declared[?('services.toolgate/' + labels[1])].orValue('')].exists(names, names == '*' || names.contains(',' + labels[0] + ',')))) : (variables.listed.exists(proxy, backend.?namespace.orValue(request.namespace).matches(proxy[0]) && !backend.?namespace.orValue(request.namespace).matches(proxy[1])) || [variables.declared[?('services.toolgate/' + backend.?namespace.orValue(request.namespace))].orValue('')].exists(names, names == '*' || names.contains(',' + backend.name + ',')))))
      message: >-
        toolgate: an external authorization service gets a copy of each request, so it may not be another
        team's governed Service. Ask an admin, who is exempt.

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-identity-headers
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-identity-headers
  validationActions: [Deny]

---
# The same policy again, for the Services that policy-sync lists. The first binding holds even if the list is deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-identity-headers-declared
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-identity-headers
  validationActions: [Deny]
  paramRef: {namespace: "toolgate-system", name: toolgate-service-list, parameterNotFoundAction: Allow}

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-renamed-identity-headers
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-renamed-identity-headers
  validationActions: [Deny]
  paramRef: {selector: {}, parameterNotFoundAction: Allow}

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-token
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-token
  validationActions: [Deny]

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-istio-plugins
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-istio-plugins
  validationActions: [Deny]

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-routes
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-routes
  validationActions: [Deny]

---
# The same policy again, for the Services that policy-sync lists. The first binding holds even if the list is deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-routes-declared
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-routes
  validationActions: [Deny]
  paramRef: {namespace: "toolgate-system", name: toolgate-service-list, parameterNotFoundAction: Allow}

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-service-aliases
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-service-aliases
  validationActions: [Deny]

---
# The same policy again, for the Services that policy-sync lists. The first binding holds even if the list is deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-service-aliases-declared
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-service-aliases
  validationActions: [Deny]
  paramRef: {namespace: "toolgate-system", name: toolgate-service-list, parameterNotFoundAction: Allow}

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-istio-routes
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-istio-routes
  validationActions: [Deny]

---
# The same policy again, for the Services that policy-sync lists. The first binding holds even if the list is deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-istio-routes-declared
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-istio-routes
  validationActions: [Deny]
  paramRef: {namespace: "toolgate-system", name: toolgate-service-list, parameterNotFoundAction: Allow}

---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-envoy-gateway
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-envoy-gateway
  validationActions: [Deny]

---
# The same policy again, for the Services that policy-sync lists. The first binding holds even if the list is deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: toolgate-envoy-gateway-declared
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: "toolgate"}
spec:
  policyName: toolgate-envoy-gateway
  validationActions: [Deny]
  paramRef: {namespace: "toolgate-system", name: toolgate-service-list, parameterNotFoundAction: Allow}

