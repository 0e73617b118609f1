{{- if include "shunt.wanted" (list (.Values.openshift).scc (.Capabilities.APIVersions.Has "security.openshift.io/v1")) }}
apiVersion: security.openshift.io/v1
kind: SecurityContextConstraints
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "shunt.labels" . | nindent 4 }}
users: ["system:serviceaccount:{{ .Release.Namespace }}:{{ .Release.Name }}"]
allowHostNetwork: true
allowHostPID: true
allowHostDirVolumePlugin: true
allowHostIPC: false
allowHostPorts: false
allowPrivilegedContainer: false
# SYS_ADMIN implies it.
allowPrivilegeEscalation: true
allowedCapabilities: {{- include "shunt.capabilities" . | nindent 0 }}
readOnlyRootFilesystem: true
volumes: [hostPath, projected, secret]
runAsUser: {type: RunAsAny}
seLinuxContext: {type: RunAsAny}
fsGroup: {type: RunAsAny}
supplementalGroups: {type: RunAsAny}
{{- end }}
