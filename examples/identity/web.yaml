# One endpoint with an identity. Give it this host's own address: loopback is never guarded.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: web, namespace: shop}
spec:
  hosts: [web.shop]
  addresses: [10.96.0.10]
  ports: [{number: 80, name: http, protocol: HTTP, targetPort: 8081}]
  resolution: STATIC
  endpoints:
    - address: 192.0.2.10
      serviceAccount: web
      labels: {app: web}
