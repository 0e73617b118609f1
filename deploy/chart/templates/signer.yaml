{{- with include "shunt.identity" . | fromYaml }}
apiVersion: apps/v1
kind: Deployment
{{ include "shunt.signerMetadata" $ }}
spec:
  replicas: {{ .replicas }}
  selector:
    matchLabels: {{- include "shunt.signerLabels" $ | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "shunt.signerLabels" $ | nindent 8 }}
        # No rule may stand between a node and its first certificate.
        shunt/steer: disabled
        sidecar.istio.io/inject: "false"
    spec:
      serviceAccountName: {{ $.Release.Name }}-signer
      {{- with .priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      nodeSelector: {{- toYaml .nodeSelector | nindent 8 }}
      {{- with .tolerations }}
      tolerations: {{- toYaml . | nindent 6 }}
      {{- end }}
      topologySpreadConstraints:
      - maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels: {{- include "shunt.signerLabels" $ | nindent 12 }}
      {{- with $.Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 6 }}
      {{- end }}
      containers:
      - name: signer
        image: "{{ $.Values.image.repository }}:{{ $.Values.image.tag }}"
        imagePullPolicy: {{ $.Values.image.pullPolicy }}
        args:
        - signer
        - --namespace={{ $.Release.Namespace }}
        - --daemon-account={{ $.Release.Name }}
        - --ca-secret={{ .caSecret }}
        - --create-ca={{ .createCA }}
        - --roots={{ $.Release.Name }}-roots
        - --trust-domain={{ .trustDomain }}
        - --lifetime={{ .lifetime }}
        ports:
        - {name: https, containerPort: 8443}
        # The handshake fails until the signer has its CA.
        readinessProbe:
          httpGet: {path: /readyz, port: https, scheme: HTTPS}
          periodSeconds: 2
          timeoutSeconds: 5
        livenessProbe:
          tcpSocket: {port: https}
          periodSeconds: 10
          timeoutSeconds: 5
        securityContext:
          {{- if not (include "shunt.wanted" (list ($.Values.openshift).scc ($.Capabilities.APIVersions.Has "security.openshift.io/v1"))) }}
          runAsUser: 65532
          runAsGroup: 65532
          {{- end }}
          runAsNonRoot: true
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
          seccompProfile: {type: RuntimeDefault}
        resources: {{- toYaml .resources | nindent 10 }}
---
apiVersion: v1
kind: Service
{{ include "shunt.signerMetadata" $ }}
spec:
  selector: {{- include "shunt.signerLabels" $ | nindent 4 }}
  ports:
  - {name: https, port: 443, targetPort: https}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "shunt.signerMetadata" $ }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "shunt.signerLabels" $ | nindent 6 }}
{{- end }}
