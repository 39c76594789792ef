{{- /* policy-sync. Every replica watches and answers on its own: there is no leader. */ -}}
{{- $tlsSecret := include "toolgate.tlsSecret" . -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "toolgate.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "toolgate.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "toolgate.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- $annotations := deepCopy .Values.podAnnotations }}
      {{- if $tlsSecret }}
        {{- /* In a mesh, the pod's sidecar would refuse TLS that is not the mesh's own. */}}
        {{- $skipped := "traffic.sidecar.istio.io/excludeInboundPorts" }}
        {{- $_ := set $annotations $skipped (list (get $annotations $skipped) "9712" | compact | join ",") }}
      {{- end }}
      {{- if and $tlsSecret (not .Values.tls.secretName) }}
        {{- /* New pods present a new certificate at once, so `helm upgrade --wait` ends when all do. */}}
        {{- $_ := set $annotations "toolgate/certificate" (get (include "toolgate.tlsFiles" . | fromJson) "tls.crt" | sha256sum | trunc 16) }}
      {{- end }}
      {{- with $annotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "toolgate.name" . }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      containers:
        - name: policy-sync
          image: {{ include "toolgate.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - --listen={{ ternary "127.0.0.1" "0.0.0.0" .Values.tls.only }}:9710
            - --health-listen=0.0.0.0:9711
            - --token-file=/etc/toolgate/token/token
            - --log-format={{ .Values.logFormat }}
            - --epoch={{ int64 .Values.epoch }}
            {{- /* These two are left out where they are the same as the defaults of policy-sync. */}}
            {{- if ne 10000 (int .Values.maxConnections) }}
            - --max-connections={{ int .Values.maxConnections }}
            {{- end }}
            {{- if ne 224 (int .Values.maxPolicyMiB) }}
            - --max-policy-mib={{ int .Values.maxPolicyMiB }}
            {{- end }}
            {{- if $tlsSecret }}
            - --tls-listen=0.0.0.0:9712
            - --tls-cert=/etc/toolgate/tls/tls.crt
            - --tls-key=/etc/toolgate/tls/tls.key
            {{- end }}
            {{- with .Values.namespaces }}
            - --namespaces={{ join "," . }}
            - --cluster-roles{{ if not $.Values.clusterRoles }}=false{{ end }}
            {{- end }}
            {{- with include "toolgate.protection" . }}
            - {{ printf "--protect=%s" . | quote }}
            {{- end }}
            {{- if .Values.writeStatus }}
            - --write-status
            {{- end }}
            {{- with .Values.issuers.allowed }}
            - {{ printf "--allowed-issuers=%s" (join "," .) | quote }}
            {{- end }}
            {{- if .Values.issuers.allowHTTP }}
            - --allow-http-issuers
            {{- end }}
            {{- if .Values.issuers.caConfigMap }}
            - --issuer-ca=/etc/toolgate/issuer-ca/ca.crt
            {{- end }}
          ports:
            - {name: policy, containerPort: 9710}
            - {name: health, containerPort: 9711}
            {{- if $tlsSecret }}
            - {name: policy-tls, containerPort: 9712}
            {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # The whole folder: with subPath a changed token would never arrive.
            - {name: token, mountPath: /etc/toolgate/token, readOnly: true}
            {{- if $tlsSecret }}
            - {name: tls, mountPath: /etc/toolgate/tls, readOnly: true}
            {{- end }}
            {{- if .Values.issuers.caConfigMap }}
            - {name: issuer-ca, mountPath: /etc/toolgate/issuer-ca, readOnly: true}
            {{- end }}
      volumes:
        - name: token
          secret:
            secretName: {{ include "toolgate.tokenSecret" . }}
        {{- with $tlsSecret }}
        - name: tls
          secret:
            secretName: {{ quote . }}
        {{- end }}
        {{- with .Values.issuers.caConfigMap }}
        - name: issuer-ca
          configMap:
            name: {{ . }}
        {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "toolgate.selector" . | nindent 14 }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $field := list "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
