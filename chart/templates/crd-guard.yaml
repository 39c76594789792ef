{{- /*
Refuses an older schema for toolgate's CRDs, as a revert to an older chart would apply under Argo CD. The API server
would then drop the newer fields from users' objects, and some of those restrict access. It stays as long as the CRDs do.
*/ -}}
{{- if .Values.admissionPolicies.enabled }}
{{- $name := printf "%s-crd-guard" .Release.Name }}
{{- $names := list }}
{{- range $path, $_ := .Files.Glob "crds/*.yaml" }}{{ $names = append $names ($.Files.Get $path | fromYaml).metadata.name }}{{ end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
  annotations:
    {{- include "toolgate.keep" . | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
  annotations:
    {{- include "toolgate.keep" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [apiextensions.k8s.io]
        apiVersions: ["*"]
        operations: [UPDATE]
        resources: [customresourcedefinitions]
        resourceNames: {{ toJson $names }}
  variables:
    # Each of toolgate's schemas gives its number of fields in its title. No release removes a field.
    - name: sizes
      expression: >-
        [dyn(oldObject), dyn(object)].map(crd, crd.spec.versions[0].?schema.?openAPIV3Schema.?title.orValue('')).map(title,
        title.matches('^toolgate schema of [0-9]+ fields$') ? int(title.split(' ')[3]) : 0)
  validations:
    - expression: variables.sizes[1] >= variables.sizes[0]
      message: >-
        toolgate: this schema has fewer fields than the installed one, and objects would lose restrictions. Leave the
        CRDs as they are, as with Argo CD's skipCrds. To replace them anyway, delete the
        ValidatingAdmissionPolicyBinding {{ $name }}.
{{- end }}
