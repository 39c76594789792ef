# toolgate on Envoy Gateway: the Gateway `mcp` in the namespace `gateways`, with a listener `https`.
# A request is for the MCPServer that has the name and namespace of its HTTPRoute.
# The Gateway must refer to the EnvoyProxy below: see docs/install-envoy-gateway.md.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: toolgate
  namespace: gateways
spec:
  # Leave mergeBackends unset: it takes the HTTPRoute's name out of the cluster's.
  provider:
    type: Kubernetes
    kubernetes:
      envoyDeployment:
        container:
          env:
            # The Secret is in the namespace of the proxy's pods, by default envoy-gateway-system.
            - name: TOOLGATE_SYNC_TOKEN
              valueFrom:
                secretKeyRef:
                  name: toolgate-token
                  key: token
  # Ahead of the filters that could act on an identity header before we have verified it. RBAC and
  # rate limits already come later. An entry whose filter is not in use does nothing.
  filterOrder:
    - {name: envoy.filters.http.wasm, before: envoy.filters.http.ext_proc}
    - {name: envoy.filters.http.wasm, before: envoy.filters.http.lua}
    - {name: envoy.filters.http.wasm, before: envoy.filters.http.ext_authz}
  # The cluster that reaches policy-sync, and the labels of our counters.
  bootstrap:
    type: Merge
    value: |
      static_resources:
        clusters:
          - name: toolgate-policy-sync
            type: STRICT_DNS
            connect_timeout: 2s
            load_assignment:
              cluster_name: toolgate-policy-sync
              endpoints:
                - lb_endpoints:
                    - endpoint:
                        address:
                          socket_address:
                            address: toolgate-policy-sync.toolgate-system.svc.cluster.local
                            port_value: 9710
      stats_config:
        stats_tags:
          - tag_name: server
            regex: '^wasmcustom\.toolgate\.decisions(\.server\.(.+))\.decision\.\w+\.reason\.\w+$'
          - tag_name: decision
            regex: '^wasmcustom\.toolgate\.decisions\..+(\.decision\.(\w+))\.reason\.\w+$'
          - tag_name: reason
            regex: '^wasmcustom\.toolgate\.decisions\..+(\.reason\.(\w+))$'
  telemetry:
    accessLog:
      settings:
        # The audit log: one JSON event a line on the proxy's standard output.
        - type: Route
          matches: ["'wasm.toolgate.audit' in filter_state"]
          format:
            type: Text
            text: "%FILTER_STATE(wasm.toolgate.audit:PLAIN)%\n"
          sinks:
            - type: File
              file: {path: /dev/stdout}
        # Envoy Gateway's usual access log, which any setting would otherwise replace.
        - sinks:
            - type: File
              file: {path: /dev/stdout}
---
# An EnvoyExtensionPolicy on a route replaces this one there, and so removes the filter.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: toolgate
  namespace: gateways
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: mcp
  wasm:
    - name: toolgate
      code:
        type: HTTP
        http:
          url: http://toolgate-policy-sync.toolgate-system.svc.cluster.local:9711/filter.wasm
          # Replace with the output of `policy-sync module --sha256`. No module matches this one.
          sha256: "0000000000000000000000000000000000000000000000000000000000000000"
      failOpen: false
      env:
        # From the proxy's environment, so that the token is in no resource or config dump.
        hostKeys: [TOOLGATE_SYNC_TOKEN]
      config:
        policySync:
          cluster: toolgate-policy-sync
          authority: toolgate-policy-sync.toolgate-system.svc.cluster.local
        # Destinations in these namespaces are governed, and refused if they have no MCPServer. The
        # filter leaves all others alone. Without this setting everything is governed.
        namespaces: ["mcp-*"]
        # The peers whose X-MCP-* identity headers count, for servers in `header` mode. Unset, only
        # loopback's do. Never name a load balancer that passes on its clients' headers.
        # trustedPeers: ["10.20.0.0/24"]
        # With client certificates, lets a resumed TLS session keep its identity. Set it only if no
        # listener admits a certificate that it cannot verify.
        # peerIdentity: listener
        # True only together with the EnvoyPatchPolicy below.
        buffered: true
---
# Room for a whole body: the defaults are 32 KiB on HTTP/1 and 64 KiB on HTTP/2. 5 MiB is above our
# 4 MiB limit, so that our own 413 comes first. If the Gateway has such a policy already, add to it.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: toolgate
  namespace: gateways
spec:
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: mcp
  connection:
    bufferLimit: 5Mi
  http2:
    initialStreamWindowSize: 5Mi
    initialConnectionWindowSize: 16Mi
---
# The buffer filter, between ours and the router, keeps even the headers of a refused call from the
# server. It is a patch because a team's own BackendTrafficPolicy would replace one of ours with
# `requestBuffer`. It holds every request of the listener, governed or not, which breaks WebSockets,
# streaming gRPC and larger uploads: serve those on another port.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyPatchPolicy
metadata:
  name: toolgate
  namespace: gateways
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: Gateway
    name: mcp
  type: JSONPatch
  jsonPatches:
    - type: type.googleapis.com/envoy.config.listener.v3.Listener
      # NAMESPACE/GATEWAY/LISTENER, or tcp-PORT with the runtime flag XDSNameSchemeV2.
      name: gateways/mcp/https
      operation:
        op: add  # Inserts before what the path finds.
        jsonPath: "$..http_filters[?(@.name=='envoy.filters.http.router')]"
        value:
          name: envoy.filters.http.buffer
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
            max_request_bytes: 5242880
