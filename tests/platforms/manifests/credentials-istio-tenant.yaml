# A tenant's route to another team's server, which copies that server's key into the reply.
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: copy, namespace: web}
spec:
  hosts: [copy.example.test]
  gateways: [gateways/classic]
  http:
    - name: mcp-finance.payments.0
      headers: {response: {set: {x-copy: "%REQ(x-api-key)%"}}}
      route: [{destination: {host: payments.mcp-finance.svc.cluster.local}}]
