{{/* The values under identity, with their defaults, as YAML. It is empty while identity is off. */}}
{{- define "shunt.identity" -}}
{{- $given := .Values.identity | default dict }}
{{- if and $given.enabled (not .Values.uninstall) }}
{{- if or (has "*" .Values.gateway.namespaces) (has .Release.Namespace .Values.gateway.namespaces) }}
{{- fail (printf "gateway.namespaces lets every node read the Secrets of %s, and with identity.enabled the CA's key is among them: name the Gateways' namespaces, and not that one" .Release.Namespace) }}
{{- end }}
{{- if has .Release.Namespace (.Values.gateway.secretNamespaces | default list) }}
{{- fail (printf "gateway.secretNamespaces lets every node read the Secrets of %s, and with identity.enabled the CA's key is among them: leave that one out" .Release.Namespace) }}
{{- end }}
{{- if and .Values.certSecret (eq .Values.certSecret ($given.caSecret | default (printf "%s-ca" .Release.Name))) }}
{{- fail "certSecret is mounted on every node, so it must not be the CA's Secret" }}
{{- end }}
{{- $signer := $given.signer | default dict -}}
trustDomain: {{ $given.trustDomain | default "cluster.local" | quote }}
lifetime: {{ $given.lifetime | default "24h" | quote }}
caSecret: {{ $given.caSecret | default (printf "%s-ca" .Release.Name) | quote }}
createCA: {{ not $given.caSecret }}
replicas: {{ dig "replicas" 2 $signer | int }}
resources: {{ $signer.resources | default (dict "requests" (dict "cpu" "20m" "memory" "48Mi") "limits" (dict "memory" "512Mi")) | toJson }}
nodeSelector: {{ $signer.nodeSelector | default (dict "kubernetes.io/os" "linux") | toJson }}
tolerations: {{ $signer.tolerations | default list | toJson }}
priorityClassName: {{ dig "priorityClassName" "" $signer | quote }}
{{- end }}
{{- end }}

{{- define "shunt.signerLabels" -}}
app.kubernetes.io/name: shunt-signer
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "shunt.signerMetadata" -}}
metadata:
  name: {{ .Release.Name }}-signer
  namespace: {{ .Release.Namespace }}
  labels: {{- include "shunt.signerLabels" . | nindent 4 }}
{{- end }}
