{{- /* The portal's account. RBAC gives it verbs on whole kinds, and the admission policy narrows those to objects. */ -}}
{{- if .Values.portal.enabled }}
{{- $name := include "toolgate.portalName" . }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "toolgate.portalMetadata" (list . "" .Release.Namespace) | nindent 2 }}
{{ include "toolgate.portalRole" (list . "" "" (include "toolgate.portalClusterRules" .)) }}
{{ include "toolgate.portalRole" (list . "-api-keys" .Release.Namespace (include "toolgate.portalSecretRules" .)) }}
{{- range .Values.namespaces }}
{{ include "toolgate.portalRole" (list $ "" . (include "toolgate.portalNamespacedRules" $)) }}
{{- end }}
{{- if .Values.admissionPolicies.enabled }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- include "toolgate.portalMetadata" (list . "" "") | nindent 2 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "toolgate.portalMetadata" (list . "" "") | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [mcpruntime.org]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE, DELETE]
        resources: [mcpservers, mcpaccessgrants, mcpagentsessions, mcpteams]
  matchConditions:
    - name: by-the-portal
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:{{ $name }}'
  variables:
    - name: target
      expression: "oldObject == null ? object : oldObject"
    - name: isOwn
      expression: variables.target.metadata.?labels['app.kubernetes.io/managed-by'].orValue('') == 'toolgate-portal'
    - name: isEditable
      expression: >-
        request.kind.kind in ['MCPServer', 'MCPTeam'] &&
        variables.target.metadata.?annotations['toolgate/portal'].orValue('') == 'editable'
    - name: isRevocation
      expression: >-
        request.kind.kind == 'MCPAgentSession' && request.operation == 'UPDATE' && object.spec.?revoked.orValue(false) &&
        [object.spec, oldObject.spec].all(spec, spec.all(field,
        field == 'revoked' || object.spec[?field] == oldObject.spec[?field]))
  validations:
    - expression: >-
        variables.isOwn || request.operation == 'UPDATE' && (variables.isEditable || variables.isRevocation)
      message: >-
        toolgate: the portal may change only what it made or what is annotated as editable, and revoke sessions.
    - expression: >-
        request.operation != 'CREATE' ||
        object.metadata.name.startsWith(request.kind.kind == 'MCPTeam' ? 'team-' : 'portal-')
      message: "toolgate: the portal's teams have names that start with team-, and its other objects with portal-."
    - expression: >-
        request.operation != 'UPDATE' ||
        object.metadata.?labels == oldObject.metadata.?labels && object.metadata.?annotations == oldObject.metadata.?annotations
      message: "toolgate: the portal may not change labels or annotations."
    - expression: >-
        request.kind.kind != 'MCPServer' ||
        [object.spec, oldObject.spec].all(spec, spec.all(field,
        field in ['visibility', 'teamID', 'tools'] || object.spec[?field] == oldObject.spec[?field])) &&
        (object.spec.?teamID == oldObject.spec.?teamID || oldObject.spec.?teamID.orValue('').matches('^(team-[0-9a-f]{16})?$')) &&
        [[object, oldObject].map(server, server.spec.?tools.orValue([]).map(tool,
        ['name', 'sideEffect', 'requiredTrust', 'owner', 'digest', 'scopes', 'riskLevel'].map(field, tool[?field])))]
        .all(both, both[0] == both[1])
      message: "toolgate: of a server, the portal may change only visibility, and its team unless that is one from git."
{{- end }}
{{- end }}
