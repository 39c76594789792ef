---
# For 1 call by agent=monitor.
# No human ID was sent, so this holds for anyone who uses this agent.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: seen-monitor-c35ade855243
  namespace: a
spec:
  serverRef:
    name: seen
  subject:
    agentID: monitor
  maxTrust: low
  covers: []
---
# For 2 calls by human=user-1 agent=desktop team=docs.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: seen-user-1-d6de0389c8a0
  namespace: a
spec:
  serverRef:
    name: seen
  subject:
    humanID: user-1
    agentID: desktop
    teamID: docs
  maxTrust: low
  allowedSideEffects: [read, write]
  covers: [tools]
  toolRules:
    - name: read_note
      decision: allow
    - name: write_note
      decision: allow
---
# For 1 call by human=user-2 team=sales.
# No agent ID was sent, so this holds for any agent of this person.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: seen-user-2-646781ca8ab0
  namespace: a
spec:
  serverRef:
    name: seen
  subject:
    humanID: user-2
    teamID: sales
  maxTrust: low
  allowedSideEffects: [read]
  covers: [prompts]
  promptRules:
    - name: summary
      decision: allow
---
# For 2 calls by human=user-3.
# No agent ID was sent, so this holds for any agent of this person.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: seen-user-3-73a9a7aba4c1
  namespace: a
spec:
  serverRef:
    name: seen
  subject:
    humanID: user-3
  maxTrust: low
  allowedSideEffects: [read]
  covers: [resources]
  resourceRules:
    - uri: "notes://days/1"
      decision: allow
    - uri: "notes://today"
      decision: allow
---
# For 3 calls by human=user-4 team=ops.
# No agent ID was sent, so this holds for any agent of this person.
apiVersion: mcpruntime.org/v1alpha1
kind: MCPAccessGrant
metadata:
  name: seen-user-4-3f3bd2919e8e
  namespace: a
spec:
  serverRef:
    name: seen
  subject:
    humanID: user-4
    teamID: ops
  maxTrust: low
  allowedSideEffects: [read]
  covers: [tools, prompts, resources]
  promptRules:
    - name: summary
      decision: allow
  resourceRules:
    - uri: "notes://today"
      decision: allow
  toolRules:
    - name: read_note
      decision: allow
