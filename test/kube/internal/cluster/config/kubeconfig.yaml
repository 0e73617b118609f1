apiVersion: v1
kind: Config
current-context: shunt
contexts: [{name: shunt, context: {cluster: shunt, user: admin}}]
clusters: [{name: shunt, cluster: {server: "{{.Server}}", certificate-authority-data: "{{.CA}}"}}]
users: [{name: admin, user: {token: "{{.Token}}"}}]
