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

{{/* What the daemon and the clean-up share. */}}
{{- define "shunt.container" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
env:
- name: SHUNT_NODE_NAME
  valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
- name: SHUNT_INSTANCE
  valueFrom: {fieldRef: {fieldPath: metadata.uid}}
- {name: SHUNT_RUN_DIR, value: /run/shunt}
- {name: SHUNT_BPFFS, value: /host/bpf/shunt}
- {name: SHUNT_NODE_BPFFS, value: {{ quote .Values.host.bpffs }}}
- {name: SHUNT_CGROUP_ROOT, value: /host/cgroup}
securityContext:
  runAsUser: 0
  runAsNonRoot: false
  readOnlyRootFilesystem: true
  # The runtimes' default AppArmor profiles forbid writing under /sys/fs and looking at other pods' processes.
  appArmorProfile: {type: Unconfined}
  seLinuxOptions: {type: spc_t}
  capabilities:
    drop: [ALL]
    add:
    - SYS_ADMIN # Load programs, and make sockets in pods' network namespaces.
    - NET_ADMIN # Attach to cgroups; abort UDP sockets whose backend has gone.
    - SYS_PTRACE # Open the network namespaces of pods that run as other users.
    - SYS_CHROOT # Enter the node's mount namespace, if it has no bpffs, to mount one.
    - DAC_OVERRIDE # Make a cgroup at the top of the tree, whose mode is 0555.
    - NET_BIND_SERVICE # Gateway ports below 1024.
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
{{- end }}
