{{- /* policy-sync. Every replica watches and answers on its own: there is no leader. */ -}}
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
      {{- with .Values.podAnnotations }}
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
            - --listen=0.0.0.0:9710
            - --health-listen=0.0.0.0:9711
            - --token-file=/etc/toolgate/token/token
            - --log-format={{ .Values.logFormat }}
            - --epoch={{ int64 .Values.epoch }}
            {{- with .Values.namespaces }}
            - --namespaces={{ join "," . }}
            {{- if $.Values.clusterRoles }}
            - --cluster-roles
            {{- end }}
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
            {{- if .Values.issuers.caConfigMap }}
            - {name: issuer-ca, mountPath: /etc/toolgate/issuer-ca, readOnly: true}
            {{- end }}
      volumes:
        - name: token
          secret:
            secretName: {{ include "toolgate.tokenSecret" . }}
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
