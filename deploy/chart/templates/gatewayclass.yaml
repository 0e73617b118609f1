{{- $version := "" }}
{{- range list "v1beta1" "v1" }}
{{- if $.Capabilities.APIVersions.Has (printf "gateway.networking.k8s.io/%s/GatewayClass" .) }}{{ $version = . }}{{ end }}
{{- end }}
{{- /* Helm would refuse to take over one that was made by hand or by another release. */}}
{{- $free := false }}
{{- if $version }}
{{- $existing := lookup (printf "gateway.networking.k8s.io/%s" $version) "GatewayClass" "" "shunt" }}
{{- $free = or (not $existing) (eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $existing) .Release.Name) }}
{{- end }}
{{- if include "shunt.wanted" (list .Values.gateway.createClass $free) }}
apiVersion: gateway.networking.k8s.io/{{ $version | default "v1" }}
kind: GatewayClass
metadata:
  name: shunt
  labels: {{- include "shunt.labels" . | nindent 4 }}
spec:
  controllerName: shunt.dev/gateway-controller
{{- end }}
