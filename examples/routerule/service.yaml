# A RouteRule names a Kubernetes Service, and selects its pods by label.
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  clusterIP: 10.96.0.10
  selector: {app: web}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: v1
kind: Pod
metadata:
  name: web-v1
  labels: {app: web, version: v1}
spec:
  containers:
    - name: web
      ports: [{name: http, containerPort: 8081}]
status:
  phase: Running
  podIP: 127.0.0.1
  conditions: [{type: Ready, status: "True"}]
---
apiVersion: v1
kind: Pod
metadata:
  name: web-v2
  labels: {app: web, version: v2}
spec:
  containers:
    - name: web
      ports: [{name: http, containerPort: 8082}]
status:
  phase: Running
  podIP: 127.0.0.1
  conditions: [{type: Ready, status: "True"}]
