{{/* What the admission policies share. */}}

{{/*
The start of a ValidatingAdmissionPolicy, after its binding. It applies to tenants only. Takes:
  root       the chart
  name       what follows the release's name
  resources  resource names by API group
  listed     for each gateway and waypoint, regular expressions for its `namespaces` and its `excludeNamespaces`
  byService  true if it asks whether a Service is governed
  deletes    true if deletions are checked too
  perServer  true to run it once for each MCPServer of the object's namespace, which is then `params`
*/}}
{{- define "toolgate.admissionPolicy" -}}
{{- $name := printf "%s-%s" .root.Release.Name .name }}
{{- $values := .root.Values.admissionPolicies }}
{{- $serviceList := and .byService (include "toolgate.serviceList" .root) -}}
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
{{- if $serviceList }}
---
# The same policy again, for the Services that policy-sync lists. The first binding holds even if the list is deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}-declared
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: {{ .root.Release.Name | quote }}}
spec:
  policyName: {{ $name }}
  validationActions: [{{ $values.action }}]
  paramRef: {namespace: {{ .root.Release.Namespace | quote }}, name: {{ $serviceList }}, parameterNotFoundAction: Allow}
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
  {{- else if $serviceList }}
  paramKind: {apiVersion: v1, kind: ServiceAccount}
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
  {{- if or .byService .perServer }}
  variables:
  {{- end }}
  {{- if .byService }}
    - name: listed
      expression: {{ toJson .listed | replace "\"" "'" | printf "dyn(%s)" | quote }}
    # For each namespace, the names of the Services that have an MCPServer: `,NAME,NAME,`, or `*` for all.
    - name: declared
      expression: "{{ if $serviceList }}params == null ? dyn({}) : dyn(params.metadata.?annotations.orValue({})){{ else }}dyn({}){{ end }}"
  {{- end }}
{{- end }}

{{/* Whether a gateway or a waypoint governs every Service of this namespace. */}}
{{- define "toolgate.isListed" -}}
variables.listed.exists(proxy, {{ . }}.matches(proxy[0]) && !{{ . }}.matches(proxy[1]))
{{- end }}

{{/* Whether a Service is governed. Takes expressions for its namespace and its name. */}}
{{- define "toolgate.isGoverned" -}}
({{ include "toolgate.isListed" (index . 0) }} || [variables.declared[?('services.toolgate/' + {{ index . 0 }})].orValue('')].exists(names, names == '*' || names.contains(',' + {{ index . 1 }} + ',')))
{{- end }}

{{/* Whether this is the DNS name of a governed Service. */}}
{{- define "toolgate.isGovernedName" -}}
[{{ . }}.lowerAscii().split('.')].exists(labels, size(labels) > 2 && labels[2] == 'svc' && {{ include "toolgate.isGoverned" (list "labels[1]" "labels[0]") }})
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
({{ . }}.contains('.') ? {{ include "toolgate.isGovernedName" . }} : {{ include "toolgate.isGoverned" (list "request.namespace" .) }})
{{- end }}

{{/* Whether a Gateway API backend is governed. Istio's kind Hostname names a Service by its DNS name. */}}
{{- define "toolgate.isGovernedBackend" -}}
({{ . }}.?kind.orValue('') == 'Hostname' ? {{ include "toolgate.isGovernedName" (print . ".name") }} : {{ include "toolgate.isGoverned" (list (print . ".?namespace.orValue(request.namespace)") (print . ".name")) }})
{{- end }}
