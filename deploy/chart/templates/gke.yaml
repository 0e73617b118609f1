{{- $gke := or (contains "-gke." .Capabilities.KubeVersion.Version) (.Capabilities.APIVersions.Has "networking.gke.io/v1") }}
{{- $critical := has .Values.priorityClassName (list "system-node-critical" "system-cluster-critical") }}
{{- if and $critical (include "shunt.wanted" (list (.Values.gke).resourceQuota (and $gke (ne .Release.Namespace "kube-system")))) }}
apiVersion: v1
kind: ResourceQuota
metadata:
  name: {{ .Release.Name }}-critical-pods
  namespace: {{ .Release.Namespace }}
  labels: {{- include "shunt.labels" . | nindent 4 }}
spec:
  # It has only to exist, so no cluster reaches this.
  hard: {pods: 1M}
  scopeSelector:
    matchExpressions:
    - {scopeName: PriorityClass, operator: In, values: [{{ .Values.priorityClassName }}]}
{{- end }}
