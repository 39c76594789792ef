{{- /* The portal. Its replicas share nothing but the key for cookies, so any of them can take any request. */ -}}
{{- $name := include "toolgate.portalName" . }}
{{- /* Once the portal has been on, the Secret stays, since people's API keys are nowhere else. */}}
{{- if or .Values.portal.enabled (lookup "v1" "Secret" .Release.Namespace (printf "%s-api-keys" $name)) }}
# The portal fills it with the hashes of API keys. An upgrade leaves them as they are.
apiVersion: v1
kind: Secret
metadata:
  {{- include "toolgate.portalMetadata" (list . "-api-keys" .Release.Namespace) | nindent 2 }}
  annotations:
    {{- include "toolgate.keep" . | nindent 4 }}
{{- end }}
{{- if .Values.portal.enabled }}
{{- $portal := .Values.portal }}
{{- $metadata := include "toolgate.portalMetadata" (list . "" .Release.Namespace) }}
{{- if not $portal.cookieKeySecret }}
{{- $stored := lookup "v1" "Secret" .Release.Namespace (printf "%s-cookie-key" $name) | dig "data" "key" "" }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "toolgate.portalMetadata" (list . "-cookie-key" .Release.Namespace) | nindent 2 }}
data:
  key: {{ $stored | default (randAlphaNum 48 | b64enc) | quote }}
{{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector:
    {{- include "toolgate.portalSelector" . | nindent 4 }}
  ports:
    - {name: http, port: 80, targetPort: http, appProtocol: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- $metadata | nindent 2 }}
spec:
  replicas: {{ $portal.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "toolgate.portalSelector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "toolgate.portalLabels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ $name }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: portal
          image: {{ include "toolgate.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [toolgate-portal]
          args:
            - --listen=0.0.0.0:9720
            - --cookie-key-file=/etc/toolgate/cookie-key/key
            - --api-key-secret={{ .Release.Namespace }}/{{ $name }}-api-keys
            {{- range $flag, $value := dict
              "url" $portal.url "issuer" $portal.issuer "client-id" $portal.clientID "audience" $portal.audience
              "gateway-url" $portal.gatewayURL "human-claim" $portal.humanClaim "groups-claim" $portal.groupsClaim
              "sign-in-scopes" (join "," $portal.signInScopes) "keep-ended-sessions" $portal.keepEndedSessions
              "namespaces" (join "," .Values.namespaces) "allowed-issuers" (join "," .Values.issuers.allowed) }}
            {{- with $value }}
            - {{ printf "--%s=%s" $flag . | quote }}
            {{- end }}
            {{- end }}
            {{- range $portal.admins }}
            - {{ printf "--admin=%s" . | quote }}
            {{- end }}
            {{- range $portal.adminGroups }}
            - {{ printf "--admin-group=%s" . | quote }}
            {{- end }}
            {{- if $portal.teamsForAnyIssuer }}
            - --teams-for-any-issuer
            {{- end }}
            {{- if $portal.clientSecret }}
            - --client-secret-file=/etc/toolgate/client/client-secret
            {{- end }}
            {{- if .Values.issuers.allowHTTP }}
            - --allow-http-issuers
            {{- end }}
            {{- if .Values.issuers.caConfigMap }}
            - --issuer-ca=/etc/toolgate/issuer-ca/ca.crt
            {{- end }}
          ports:
            - {name: http, containerPort: 9720}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources:
            {{- toYaml ($portal.resources | default .Values.resources) | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cookie-key, mountPath: /etc/toolgate/cookie-key, readOnly: true}
            {{- if $portal.clientSecret }}
            - {name: client, mountPath: /etc/toolgate/client, readOnly: true}
            {{- end }}
            {{- if .Values.issuers.caConfigMap }}
            - {name: issuer-ca, mountPath: /etc/toolgate/issuer-ca, readOnly: true}
            {{- end }}
      volumes:
        - name: cookie-key
          secret:
            secretName: {{ $portal.cookieKeySecret | default (printf "%s-cookie-key" $name) | quote }}
        {{- with $portal.clientSecret }}
        - name: client
          secret:
            secretName: {{ quote . }}
        {{- end }}
        {{- with .Values.issuers.caConfigMap }}
        - name: issuer-ca
          configMap:
            name: {{ . }}
        {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $field := list "priorityClassName" "nodeSelector" "tolerations" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- $metadata | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "toolgate.portalSelector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 9720, protocol: TCP}]
    {{- with .Values.networkPolicy.extraIngress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  egress:
    {{- include "toolgate.egress" . | nindent 4 }}
{{- end }}
{{- end }}
