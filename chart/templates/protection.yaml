{{- /* The list of the servers' Services, and the limits on policy-sync's right to write NetworkPolicies. */ -}}
{{- $account := include "toolgate.name" . }}
{{- with include "toolgate.serviceList" . }}
---
# Nothing runs as this account. policy-sync writes its annotations, and the admission policies read them. It is no
# ConfigMap because the API server stops following those for good once no admission policy has used one.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ . }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "toolgate.hookLabels" (list $ "service-list") | nindent 4 }}
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ . }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "toolgate.hookLabels" (list $ "service-list") | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [serviceaccounts]
    resourceNames: [{{ . }}]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ . }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "toolgate.hookLabels" (list $ "service-list") | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ . }}
subjects:
  - kind: ServiceAccount
    name: {{ $account }}
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
{{- if and (include "toolgate.keepsNetworkPolicies" .) .Values.admissionPolicies.enabled }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $account }}
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
spec:
  policyName: {{ $account }}
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $account }}
  labels: {app.kubernetes.io/part-of: toolgate, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [networking.k8s.io]
        apiVersions: ["*"]
        operations: [CREATE, UPDATE, DELETE]
        resources: [networkpolicies]
  matchConditions:
    - name: by-policy-sync
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:{{ $account }}'
  validations:
    - expression: >-
        [object, oldObject].all(policy, policy == null ||
        policy.metadata.name.startsWith('{{ .Release.Name }}.') &&
        policy.metadata.?labels['app.kubernetes.io/managed-by'].orValue('') == 'toolgate-policy-sync')
      message: "toolgate: policy-sync may change only the NetworkPolicies that it made."
    - expression: >-
        object == null || object.spec.policyTypes == ['Ingress'] &&
        size(object.spec.podSelector.?matchLabels.orValue({})) > 0
      message: "toolgate: policy-sync's NetworkPolicies are only for ingress, and never for a whole namespace."
{{- end }}
