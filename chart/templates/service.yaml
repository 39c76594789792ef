{{- /* Separate ports, so that the policy can be guarded more tightly than the module and the metrics. */ -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "toolgate.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "toolgate.selector" . | nindent 4 }}
  ports:
    - {name: http-policy, port: 9710, targetPort: policy, appProtocol: http}
    - {name: http-health, port: 9711, targetPort: health, appProtocol: http}
    {{- if include "toolgate.tlsSecret" . }}
    - {name: tls-policy, port: 9712, targetPort: policy-tls, appProtocol: tls}
    {{- end }}
