{{- with include "shunt.identity" . | fromYaml }}
apiVersion: v1
kind: ServiceAccount
{{ include "shunt.signerMetadata" $ }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $.Release.Name }}-signer
  labels: {{- include "shunt.signerLabels" $ | nindent 4 }}
rules:
- apiGroups: [authentication.k8s.io]
  resources: [tokenreviews]
  verbs: [create]
- apiGroups: [""]
  resources: [pods]
  verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $.Release.Name }}-signer
  labels: {{- include "shunt.signerLabels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $.Release.Name }}-signer}
subjects: [{kind: ServiceAccount, name: {{ $.Release.Name }}-signer, namespace: {{ $.Release.Namespace }}}]
---
# The signer creates by server-side apply, so that "create" too holds only for these names.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "shunt.signerMetadata" $ }}
rules:
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [{{ quote .caSecret }}]
  verbs: [get{{ if .createCA }}, create, patch{{ end }}]
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [{{ $.Release.Name }}-roots]
  verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "shunt.signerMetadata" $ }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $.Release.Name }}-signer}
subjects: [{kind: ServiceAccount, name: {{ $.Release.Name }}-signer, namespace: {{ $.Release.Namespace }}}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $.Release.Name }}-roots
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "shunt.labels" $ | nindent 4 }}
rules:
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [{{ $.Release.Name }}-roots]
  verbs: [watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $.Release.Name }}-roots
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "shunt.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $.Release.Name }}-roots}
{{ include "shunt.subjects" $ }}
{{- end }}
