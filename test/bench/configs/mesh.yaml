apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: web}
spec:
  hosts: [web.bench]
  addresses: [10.96.0.1]
  ports:
    - {number: 80, name: http, protocol: HTTP, targetPort: 8080}
    - {number: 82, name: http2, protocol: HTTP2, targetPort: 8082}
  resolution: STATIC
  endpoints: [{address: FAR, serviceAccount: web, labels: {app: web}}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: web}
spec:
  hosts: [web.bench]
  http:
    - match: [{headers: {x-canary: {exact: "yes"}}}]
      directResponse: {status: 503}
    - route: [{destination: {host: web.bench}}]
---
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata: {name: web}
spec:
  selector: {matchLabels: {app: web}}
  mtls: {mode: STRICT}
