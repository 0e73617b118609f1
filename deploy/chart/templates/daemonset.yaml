apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ .Release.Name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "shunt.labels" . | nindent 4 }}
  {{- if .Values.uninstall }}
  # A daemon that is stopped sees this, and hands its traffic back.
  annotations: {shunt/uninstall: "true"}
  {{- end }}
spec:
  selector:
    matchLabels: {{- include "shunt.labels" . | nindent 6 }}
  updateStrategy: {{- include "shunt.updateStrategy" . | nindent 4 }}
  template:
    metadata:
      labels:
        {{- include "shunt.labels" . | nindent 8 }}
        sidecar.istio.io/inject: "false"
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ .Release.Name }}
      priorityClassName: {{ .Values.priorityClassName | quote }}
      hostNetwork: true
      hostPID: true
      dnsPolicy: ClusterFirstWithHostNet
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds | default 45 | int }}
      nodeSelector: {{- toYaml .Values.nodeSelector | nindent 8 }}
      tolerations: {{- toYaml .Values.tolerations | nindent 6 }}
      {{- with .Values.affinity }}
      affinity: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 6 }}
      {{- end }}
      {{- if .Values.uninstall }}
      initContainers:
      - name: cleanup
        args: [cleanup]
        {{- include "shunt.container" . | nindent 8 }}
      containers:
      - name: done
        image: "{{ .Values.image.repository }}:{{ .Values.image.tag }}"
        imagePullPolicy: {{ .Values.image.pullPolicy }}
        args: [idle]
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
      {{- else }}
      containers:
      # It declares no port: on the host's network that would keep the surge pod off the node.
      - name: shunt
        args:
        - run
        - --kubernetes
        - --linger
        - --services={{ .Values.services }}
        - --proxy-down={{ .Values.proxyDown }}
        - --cluster-domain={{ .Values.clusterDomain }}
        - --metrics-addr=:{{ .Values.metrics.port }}
        {{- /* An upgrade with --reuse-values may lack these. */}}
        {{- if dig "istio" "enabled" true .Values.metrics }}
        - --istio-metrics
        - {{ printf "--istio-cluster=%s" (dig "istio" "cluster" "Kubernetes" .Values.metrics) | quote }}
        {{- end }}
        - --nri-socket={{ if .Values.nri.enabled }}/var/run/nri/nri.sock{{ end }}
        {{- with .Values.defaultRetry }}
        - {{ printf "--default-retry=%s" (toJson .) | quote }}
        {{- end }}
        {{- range $key, $value := .Values.gateway.labels }}
        - {{ printf "--gateway-label=%s=%s" $key $value | quote }}
        {{- end }}
        {{- range .Values.gateway.namespaces }}
        - {{ printf "--gateway-namespace=%s" . | quote }}
        {{- end }}
        {{- range .Values.gateway.addresses }}
        - {{ printf "--gateway-addresses=%s" . | quote }}
        {{- end }}
        {{- with .Values.gateway.trustedProxies }}
        - --trusted-proxies={{ . }}
        {{- end }}
        {{- if .Values.gateway.proxyProtocol }}
        - --proxy-protocol
        {{- end }}
        {{- if .Values.certSecret }}
        - --cert-dir=/etc/shunt/certs
        {{- end }}
        {{- with include "shunt.identity" . | fromYaml }}
        - --identity=signer
        - --trust-domain={{ .trustDomain }}
        - --gateway-account={{ $.Release.Namespace }}/{{ $.Release.Name }}
        - --signer-addr={{ $.Release.Name }}-signer.{{ $.Release.Namespace }}.svc.{{ $.Values.clusterDomain }}.:443
        - --signer-token-file=/etc/shunt/signer/token
        - --signer-roots={{ $.Release.Namespace }}/{{ $.Release.Name }}-roots
        {{- end }}
        {{- range .Values.extraArgs }}
        - {{ quote . }}
        {{- end }}
        {{- include "shunt.container" . | nindent 8 }}
        # "status" passes only once this pod's daemon is the one that serves, and has read the API.
        # The port would answer for the old pod too.
        readinessProbe:
          exec: {command: [/shunt, status]}
          periodSeconds: 5
          timeoutSeconds: 5
        livenessProbe:
          httpGet: {path: /healthz, port: {{ .Values.metrics.port }}}
          initialDelaySeconds: 10
          periodSeconds: 10
          timeoutSeconds: 5
          failureThreshold: 6
      {{- end }}
      volumes:
      - name: run
        hostPath: {path: {{ quote .Values.host.runDir }}, type: DirectoryOrCreate}
      - name: bpffs
        hostPath: {path: {{ quote .Values.host.bpffs }}, type: Directory}
      - name: cgroups
        hostPath: {path: {{ quote .Values.host.cgroups }}, type: Directory}
      - name: netns
        hostPath: {path: {{ quote .Values.host.netns }}, type: DirectoryOrCreate}
      {{- if .Values.nri.enabled }}
      - name: nri
        hostPath: {path: {{ quote .Values.nri.hostDir }}, type: DirectoryOrCreate}
      {{- end }}
      {{- with .Values.certSecret }}
      - name: certs
        secret: {secretName: {{ quote . }}, defaultMode: 256}
      {{- end }}
      {{- if include "shunt.identity" . }}
      - name: signer
        projected:
          defaultMode: 256
          sources: [{serviceAccountToken: {path: token, audience: shunt-signer, expirationSeconds: 3600}}]
      {{- end }}
