{{/*
"helm upgrade --reuse-values" keeps the values of the chart that is installed. So a value that an
earlier chart lacked may be missing, and the templates repeat its default.
*/}}

{{- define "shunt.labels" -}}
app.kubernetes.io/name: shunt
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "shunt.subjects" -}}
subjects:
- kind: ServiceAccount
  name: {{ .Release.Name }}
  namespace: {{ .Release.Namespace }}
{{- end }}

{{/* The chart's own variables. An older image ignores one that it does not know, where a flag would stop it. */}}
{{- define "shunt.env" -}}
- name: OWN_POD_NAME
  valueFrom: {fieldRef: {fieldPath: metadata.name}}
- {name: SHUNT_OWN_POD, value: "{{ .Release.Namespace }}/$(OWN_POD_NAME)"}
- {name: SHUNT_STATUS_LEASE, value: "{{ .Release.Namespace }}/{{ .Release.Name }}-status"}
- name: SHUNT_NODE_NAME
  valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
- name: SHUNT_INSTANCE
  valueFrom: {fieldRef: {fieldPath: metadata.uid}}
- {name: SHUNT_RUN_DIR, value: /run/shunt}
- {name: SHUNT_BPFFS, value: /host/bpf/shunt}
- {name: SHUNT_NODE_BPFFS, value: {{ quote .Values.host.bpffs }}}
- {name: SHUNT_CGROUP_ROOT, value: /host/cgroup}
{{- $lease := kindIs "invalid" .Values.lease | ternary "5m" .Values.lease | toString }}
{{- if or (not (regexMatch "^(0|([0-9]+(\\.[0-9]+)?[smh])+)$" $lease)) (regexMatch "^[1-9]s$" $lease) }}
{{- fail (printf "lease is %q: want a duration of at least 10s, such as 5m, or 0 for none" $lease) }}
{{- end }}
- {name: SHUNT_LEASE, value: {{ quote $lease }}}
{{- end }}

{{- define "shunt.capabilities" -}}
- SYS_ADMIN # Load programs, and make sockets in pods' network namespaces.
- NET_ADMIN # Attach to cgroups; abort UDP sockets whose backend has gone.
- NET_RAW # At a removal, pass on the UDP answers that are on their way.
- SYS_PTRACE # Open the network namespaces of pods that run as other users, and reconnect their UDP sockets.
- SYS_CHROOT # Enter the node's mount namespace, if it has no bpffs, to mount one.
- DAC_OVERRIDE # Make a cgroup at the top of the tree, whose mode is 0555.
- NET_BIND_SERVICE # Gateway ports below 1024.
{{- end }}

{{- define "shunt.updateStrategy" -}}
{{- $strategy := .Values.updateStrategy | default dict }}
{{- $surge := dig "rollingUpdate" "maxSurge" nil $strategy }}
{{- $unavailable := dig "rollingUpdate" "maxUnavailable" nil $strategy }}
{{- $surges := not (has (toString $surge) (list "<nil>" "0" "0%")) }}
{{- $stops := not (has (toString $unavailable) (list "<nil>" "0" "0%")) }}
{{- if .Values.uninstall -}}
type: RollingUpdate
# Each daemon stops before its node is cleaned.
rollingUpdate: {maxSurge: 0, maxUnavailable: 100%}
{{- else if eq ($strategy.type | default "") "OnDelete" -}}
type: OnDelete
{{- else if and $surges $stops }}
{{- fail "updateStrategy.rollingUpdate: Kubernetes allows only one of maxSurge and maxUnavailable above 0; set the other to 0" }}
{{- else if or $stops (and (not $surges) (not (kindIs "invalid" $surge))) -}}
type: RollingUpdate
# The old daemon stops first, and proxyDown decides until the new one serves.
rollingUpdate: {maxSurge: 0, maxUnavailable: {{ ternary $unavailable 1 $stops }}}
{{- else -}}
type: RollingUpdate
# The new daemon takes the old one's listeners before that is stopped.
rollingUpdate: {maxSurge: {{ ternary $surge 1 $surges }}, maxUnavailable: 0}
{{- end }}
{{- end }}

{{/* Takes a value that is true, false or "auto", and what was detected. It is empty for no. */}}
{{- define "shunt.wanted" -}}
{{- if kindIs "bool" (first .) | ternary (first .) (last .) }}yes{{ end }}
{{- end }}

{{/* What the daemon and the clean-up share. */}}
{{- define "shunt.container" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
env:
{{- $given := dict }}
{{- range .Values.env }}{{ $_ := set $given .name true }}{{ end }}
{{- range include "shunt.env" . | fromYamlArray }}
{{- if not (hasKey $given .name) }}
{{- list . | toYaml | nindent 0 }}
{{- end }}
{{- end }}
{{- with .Values.env }}
{{- toYaml . | nindent 0 }}
{{- end }}
{{- with .Values.envFrom }}
envFrom: {{- toYaml . | nindent 0 }}
{{- end }}
securityContext:
  runAsUser: 0
  runAsNonRoot: false
  readOnlyRootFilesystem: true
  # The runtimes' default AppArmor profiles forbid writing under /sys/fs and looking at other pods' processes.
  appArmorProfile: {type: Unconfined}
  seLinuxOptions: {type: spc_t}
  capabilities:
    drop: [ALL]
    add: {{- include "shunt.capabilities" . | nindent 4 }}
resources: {{- toYaml .Values.resources | nindent 2 }}
volumeMounts:
- {name: run, mountPath: /run/shunt}
- {name: bpffs, mountPath: /host/bpf}
- {name: cgroups, mountPath: /host/cgroup}
# With no propagation, which a node may not allow. Later namespaces are reached through /proc.
- {name: netns, mountPath: /var/run/netns, readOnly: true}
{{- if .Values.nri.enabled }}
- {name: nri, mountPath: /var/run/nri, readOnly: true}
{{- end }}
{{- if .Values.certSecret }}
- {name: certs, mountPath: /etc/shunt/certs, readOnly: true}
{{- end }}
{{- if include "shunt.identity" . }}
- {name: signer, mountPath: /etc/shunt/signer, readOnly: true}
{{- end }}
{{- end }}
