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
  endpoints:
    - {address: 10.1.0.1, labels: {version: stable}}
    - {address: 10.1.0.2, labels: {version: canary}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: web}
spec:
  host: web.bench
  subsets:
    - {name: stable, labels: {version: stable}}
    - {name: canary, labels: {version: canary}}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: web}
spec:
  hosts: [web.bench]
  http:
    - match: [{headers: {x-canary: {exact: "yes"}}}]
      route: [{destination: {host: web.bench, subset: canary}}]
    - route: [{destination: {host: web.bench, subset: stable}}]
---
apiVersion: networking.istio.io/v1
kind: Gateway
metadata: {name: edge}
spec:
  servers:
    - port: {number: 443, name: https, protocol: HTTPS}
      bind: GATEWAY
      hosts: ["*"]
      tls: {mode: SIMPLE, serverCertificate: "FOLDER/tls.pem", privateKey: "FOLDER/tls.pem"}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: edge}
spec:
  hosts: ["*"]
  gateways: [edge]
  http:
    - match: [{headers: {x-canary: {exact: "yes"}}}]
      route: [{destination: {host: web.bench, subset: canary, port: {number: 80}}}]
    - route: [{destination: {host: web.bench, subset: stable, port: {number: 80}}}]
