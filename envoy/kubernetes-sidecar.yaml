# Plain Envoy on Kubernetes, with policy-sync beside it on loopback: no token, and read-only access.
# The ConfigMap toolgate-envoy holds envoy/envoy.yaml: see docs/tasks/install-envoy.md.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: toolgate-envoy
  namespace: toolgate-system
# Mounted below for policy-sync alone: Envoy faces the network, and has no use for it.
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: toolgate-envoy
rules:
  - apiGroups: [mcpruntime.org]
    resources: [mcpservers, mcpaccessgrants, mcpagentsessions, mcpteams]
    verbs: [get, list, watch]
  - apiGroups: [platform.enterprise.stacklok.com]
    resources: [clusterplatformroles, clusterplatformrolebindings, platformrolebindings]
    verbs: [get, list, watch]
  - apiGroups: [toolhive.enterprise.stacklok.com]
    resources: [toolhiveauthorizationpolicies]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: toolgate-envoy
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: toolgate-envoy
subjects:
  - kind: ServiceAccount
    name: toolgate-envoy
    namespace: toolgate-system
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: toolgate-envoy
  namespace: toolgate-system
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: toolgate-envoy
  template:
    metadata:
      labels:
        app.kubernetes.io/name: toolgate-envoy
    spec:
      serviceAccountName: toolgate-envoy
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # No image is published: build the Dockerfile, push it, and name it in both places.
        - name: module
          image: registry.invalid/toolgate/policy-sync:0.3.0
          args: [module, --output, /etc/toolgate/filter.wasm]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: module, mountPath: /etc/toolgate}
        # A native sidecar: Envoy starts once this has the policy, and this stops after Envoy has.
        - name: policy-sync
          image: registry.invalid/toolgate/policy-sync:0.3.0
          restartPolicy: Always
          # The policy stays on 127.0.0.1:9710. The second listener is for probes and metrics.
          args: ["--health-listen=0.0.0.0:9711", "--binding-key-file=/etc/toolgate-binding/keys"]
          ports:
            - {name: health, containerPort: 9711}
          # No readiness probe: when the API server is away, Envoy should go on with the last policy.
          startupProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: api-access, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
            - {name: binding, mountPath: /etc/toolgate-binding, readOnly: true}
      containers:
        - name: envoy
          image: envoyproxy/envoy:distroless-v1.40.2
          # Each worker holds a copy of the policy, and the default is one for every core of the node.
          args: [--config-path, /etc/envoy/envoy.yaml, --concurrency, "2", --disable-hot-restart]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            tcpSocket: {port: http}
            periodSeconds: 5
          resources:
            requests: {cpu: 200m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: bootstrap, mountPath: /etc/envoy, readOnly: true}
            - {name: module, mountPath: /etc/toolgate, readOnly: true}
      volumes:
        - name: bootstrap
          configMap: {name: toolgate-envoy}
        - name: module
          emptyDir: {}
        # Every pod must have the same secret, or an MCP session would work only on the pod where it began.
        - name: binding
          secret: {secretName: toolgate-binding}
        - name: api-access
          projected:
            sources:
              - serviceAccountToken: {path: token}
              - configMap:
                  name: kube-root-ca.crt
                  items: [{key: ca.crt, path: ca.crt}]
              - downwardAPI:
                  items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]
---
apiVersion: v1
kind: Service
metadata:
  name: toolgate-envoy
  namespace: toolgate-system
spec:
  selector:
    app.kubernetes.io/name: toolgate-envoy
  ports:
    - {name: http, port: 80, targetPort: http, appProtocol: http}
