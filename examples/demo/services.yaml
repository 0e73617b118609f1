# A TCP service and an HTTP service, each in two versions.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata:
  name: db
spec:
  hosts: [db.demo]
  addresses: [10.96.0.1]
  ports:
    - {number: 5432, name: tcp, protocol: TCP, targetPort: 5432}
  resolution: STATIC
  endpoints:
    - {address: 10.1.0.1, labels: {version: v1}}
    - {address: 10.1.0.2, labels: {version: v2}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: db
spec:
  host: db.demo
  subsets:
    - {name: v1, labels: {version: v1}}
    - {name: v2, labels: {version: v2}}
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata:
  name: web
spec:
  hosts: [web.demo]
  addresses: [10.96.0.2]
  ports:
    - {number: 80, name: http, protocol: HTTP, targetPort: 8080}
  resolution: STATIC
  endpoints:
    - {address: 10.1.0.1, labels: {version: v1}}
    - {address: 10.1.0.2, labels: {version: v2}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: web
spec:
  host: web.demo
  subsets:
    - {name: v1, labels: {version: v1}}
    - {name: v2, labels: {version: v2}}
