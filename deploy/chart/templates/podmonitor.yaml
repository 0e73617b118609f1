{{- if .Values.metrics.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ .Release.Name }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "shunt.labels" . | nindent 4 }}
    {{- with .Values.metrics.podMonitor.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  selector:
    matchLabels: {{- include "shunt.labels" . | nindent 6 }}
  podMetricsEndpoints:
  # The pod declares no port, so the address is put together here.
  - path: /metrics
    interval: {{ .Values.metrics.podMonitor.interval }}
    relabelings:
    - sourceLabels: [__meta_kubernetes_pod_ip]
      regex: "([^:]+)"
      targetLabel: __address__
      replacement: "${1}:{{ .Values.metrics.port }}"
    - sourceLabels: [__meta_kubernetes_pod_ip]
      regex: "(.*:.*)"
      targetLabel: __address__
      replacement: "[${1}]:{{ .Values.metrics.port }}"
    - sourceLabels: [__meta_kubernetes_pod_node_name]
      targetLabel: node
{{- end }}
