# What the cluster admin owns: the catalog of roles, and who may act on every server.
apiVersion: platform.enterprise.stacklok.com/v1alpha1
kind: ClusterPlatformRole
metadata:
  name: non-destructive
spec:
  description: Lists and calls every tool that destroys nothing.
  productActions:
    - apiGroup: toolhive.enterprise.stacklok.com
      actions: [list_tools, call_tool]
  toolHintFilter: {destructiveHint: false}
---
apiVersion: platform.enterprise.stacklok.com/v1alpha1
kind: ClusterPlatformRoleBinding
metadata:
  name: mesh-admins
spec:
  bindings:
    - roleRef: {kind: ClusterPlatformRole, name: platform-admin}
      from: [{groups: [mesh-admins]}]
      allServers: true
