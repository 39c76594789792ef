{{/* What the admission policies share. */}}

{{/*
The start of a ValidatingAdmissionPolicy, after its binding. It applies to tenants only. Takes:
  root       the chart
  name       what follows the release's name
  resources  resource names by API group
  governed   a regular expression for the governed namespaces
  deletes    true if deletions are checked too
  perServer  true to run it once for each MCPServer of the object's namespace, which is then `params`
*/}}
{{- define "toolgate.admissionPolicy" -}}
{{- $name := printf "%s-%s" .root.Release.Name .name }}
{{- $values := .root.Values.admissionPolicies -}}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: {{ .root.Release.Name | quote }}}
spec:
  policyName: {{ $name }}
  validationActions: [{{ $values.action }}]
  {{- if .perServer }}
  paramRef: {selector: {}, parameterNotFoundAction: Allow}
  {{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: {{ .root.Release.Name | quote }}}
spec:
  failurePolicy: Fail
  {{- if .perServer }}
  paramKind: {apiVersion: mcpruntime.org/v1alpha1, kind: MCPServer}
  {{- end }}
  matchConstraints:
    resourceRules:
      {{- range $group, $resources := .resources }}
      - apiGroups: [{{ quote $group }}]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE{{ if $.deletes }}, DELETE{{ end }}]
        resources: [{{ $resources }}]
      {{- end }}
  matchConditions:
    - name: by-a-tenant
      expression: >-
        request.userInfo.username in {{ toJson $values.alwaysCheckUsers }} || !(
        request.userInfo.username in {{ toJson $values.exemptUsers }} ||
        request.userInfo.groups.exists(group, group in {{ toJson $values.exemptGroups }}) ||
        authorizer.group('mcpruntime.org').resource('routing').check('bypass').allowed())
    # An object that is there already can still be labelled, or have its finalizers removed.
    - name: changes-the-spec
      expression: object == null || oldObject == null || !has(object.spec) || object.spec != oldObject.?spec.orValue(null)
  variables:
    - name: governed
      expression: "'^{{ .governed }}$'"
    # A Service's DNS name in a governed namespace.
    - name: governedHost
      expression: "'(?i)^[^.]+[.]{{ .governed }}[.]svc([.].*)?$'"
{{- end }}

{{/* Whether a VirtualService or a Gateway API route writes one of the headers in `variables.identityHeaders`. */}}
{{- define "toolgate.writesIdentityHeader" -}}
object.spec.?http.orValue([]).exists(rule, ([rule] + rule.?route.orValue([])).exists(part,
  ['set', 'add'].exists(operation, part.?headers.?request[?operation].orValue({}).exists(name,
    name.lowerAscii().replace('_', '-') in variables.identityHeaders)))) ||
object.spec.?rules.orValue([]).exists(rule, ([rule] + rule.?backendRefs.orValue([])).exists(part,
  part.?filters.orValue([]).exists(filter, ['set', 'add'].exists(operation,
    filter.?requestHeaderModifier[?operation].orValue([]).exists(header,
      header.name.lowerAscii().replace('_', '-') in variables.identityHeaders))))) ||
object.spec.?credentialInjection.?header.orValue('').lowerAscii().replace('_', '-') in variables.identityHeaders
{{- end }}

{{/* Whether an Istio destination's `host` is a governed Service. A name with no dot is in the object's namespace. */}}
{{- define "toolgate.isGovernedHost" -}}
({{ . }}.contains('.') ? {{ . }}.matches(variables.governedHost) : request.namespace.matches(variables.governed))
{{- end }}

{{/* Whether a Gateway API backend is governed. Istio's kind Hostname names a Service by its DNS name. */}}
{{- define "toolgate.isGovernedBackend" -}}
({{ . }}.?kind.orValue('') == 'Hostname' ? {{ . }}.name.matches(variables.governedHost) : {{ . }}.?namespace.orValue(request.namespace).matches(variables.governed))
{{- end }}
