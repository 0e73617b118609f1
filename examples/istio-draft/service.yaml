# Where the service is dialled, and the servers behind it.
apiVersion: networking.istio.io/v1alpha3
kind: ServiceEntry
metadata:
  name: web
spec:
  hosts: [web.example.com]
  addresses: [10.96.0.10]
  ports:
    - {number: 80, name: http, protocol: HTTP}
  resolution: STATIC
  endpoints:
    - {address: 127.0.0.1, ports: {http: 8081}, labels: {version: v1}}
    - {address: 127.0.0.1, ports: {http: 8082}, labels: {version: v2}}
