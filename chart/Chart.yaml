# The Helm chart: toolgate's CRDs, and policy-sync as a replicated Deployment.
apiVersion: v2
name: toolgate
description: Decides which person or agent may call which MCP tool, inside the Envoy you already run
type: application
version: 0.3.0
appVersion: 0.3.0
keywords: [mcp, authorization, envoy, istio]
