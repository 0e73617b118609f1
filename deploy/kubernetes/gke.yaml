# Generated from deploy/chart by "make generate". Do not edit.
---
# Source: shunt/templates/gke.yaml
apiVersion: v1
kind: ResourceQuota
metadata:
  name: shunt-critical-pods
  namespace: shunt-system
  labels:
    app.kubernetes.io/name: shunt
    app.kubernetes.io/instance: shunt
spec:
  # It has only to exist, so no cluster reaches this.
  hard: {pods: 1M}
  scopeSelector:
    matchExpressions:
    - {scopeName: PriorityClass, operator: In, values: [system-node-critical]}


