{{- $withSecrets := concat (.Values.gateway.namespaces | default list) (.Values.gateway.secretNamespaces | default list) -}}
{{- $withConfigMaps := concat $withSecrets (.Values.gateway.configMapNamespaces | default list) -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ .Release.Name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "shunt.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "shunt.labels" . | nindent 4 }}
rules:
- apiGroups: [""]
  resources: [namespaces, nodes]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [pods, services{{ if has "*" $withConfigMaps }}, configmaps{{ end }}{{ if has "*" $withSecrets }}, secrets{{ end }}]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [events]
  verbs: [create]
- apiGroups: [discovery.k8s.io]
  resources: [endpointslices]
  verbs: [list, watch]
- apiGroups: [apiextensions.k8s.io]
  resources: [customresourcedefinitions]
  verbs: [list, watch]
- apiGroups: [networking.istio.io]
  resources: [virtualservices, destinationrules, serviceentries, workloadentries, gateways, sidecars, envoyfilters]
  verbs: [list, watch]
- apiGroups: [security.istio.io]
  resources: [authorizationpolicies, peerauthentications, requestauthentications]
  verbs: [list, watch]
- apiGroups: [config.istio.io]
  resources: [routerules, destinationpolicies, egressrules]
  verbs: [list, watch]
- apiGroups: [consul.hashicorp.com]
  resources: [servicerouters, servicesplitters, serviceresolvers, servicedefaults, proxydefaults, serviceintentions]
  verbs: [list, watch]
- apiGroups: [gateway.networking.k8s.io]
  resources: [gatewayclasses, gateways, httproutes, grpcroutes, tlsroutes, tcproutes, udproutes, referencegrants, backendtlspolicies, listenersets, backendlbpolicies]
  verbs: [list, watch]
- apiGroups: [gateway.networking.k8s.io]
  resources: [gatewayclasses/status, gateways/status, httproutes/status, grpcroutes/status, tlsroutes/status, tcproutes/status, udproutes/status, backendtlspolicies/status]
  verbs: [update]
- apiGroups: [gateway.networking.x-k8s.io]
  resources: [xlistenersets, xbackends, xbackendtrafficpolicies]
  verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "shunt.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ .Release.Name }}}
{{ include "shunt.subjects" . }}
---
# With these, a daemon that is stopped tells a removal from a restart, and one is elected to write status.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ .Release.Name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "shunt.labels" . | nindent 4 }}
rules:
- apiGroups: [""]
  resources: [pods]
  verbs: [get]
- apiGroups: [""]
  resources: [serviceaccounts]
  resourceNames: [{{ .Release.Name }}]
  verbs: [watch]
- apiGroups: [apps]
  resources: [daemonsets]
  resourceNames: [{{ .Release.Name }}]
  verbs: [get]
- apiGroups: [apps]
  resources: [controllerrevisions]
  verbs: [watch]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ .Release.Name }}-status]
  verbs: [list, watch, create, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ .Release.Name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "shunt.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ .Release.Name }}}
{{ include "shunt.subjects" . }}
{{- if not (has "*" $withSecrets) }}
{{- range without $withConfigMaps "*" | uniq }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $.Release.Name }}-certificates
  namespace: {{ quote . }}
  labels: {{- include "shunt.labels" $ | nindent 4 }}
rules:
- apiGroups: [""]
  resources: [configmaps{{ if has . $withSecrets }}, secrets{{ end }}]
  verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $.Release.Name }}-certificates
  namespace: {{ quote . }}
  labels: {{- include "shunt.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $.Release.Name }}-certificates}
{{ include "shunt.subjects" $ }}
{{- end }}
{{- end }}
