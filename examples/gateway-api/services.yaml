# Where the service is dialled. Each version is a Service of its own.
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  clusterIP: 10.96.0.10
  ports:
    - {name: http, port: 80}
---
apiVersion: v1
kind: Service
metadata:
  name: web-v1
spec:
  clusterIP: 10.96.0.11
  ports:
    - {name: http, port: 80}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: web-v1
  labels: {kubernetes.io/service-name: web-v1}
addressType: IPv4
ports:
  - {name: http, port: 8081}
endpoints:
  - addresses: [127.0.0.1]
---
apiVersion: v1
kind: Service
metadata:
  name: web-v2
spec:
  clusterIP: 10.96.0.12
  ports:
    - {name: http, port: 80}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: web-v2
  labels: {kubernetes.io/service-name: web-v2}
addressType: IPv4
ports:
  - {name: http, port: 8082}
endpoints:
  - addresses: [127.0.0.1]
