# Two servers, of which only those that answer get connections. The kernel does the balancing.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata:
  name: web
  annotations:
    shunt/health-check: |
      httpGet: {path: /}
      periodSeconds: 1
      failureThreshold: 2
spec:
  hosts: [web.example.com]
  addresses: [10.96.0.10]
  ports:
    - {number: 80, name: web, protocol: TCP}
  resolution: STATIC
  endpoints:
    - {address: 127.0.0.1, ports: {web: 8081}}
    - {address: 127.0.0.1, ports: {web: 8082}}
