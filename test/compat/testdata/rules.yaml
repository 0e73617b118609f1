# These make a daemon export every metric, and fill most JSON fields.
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: web}
spec:
  hosts: [web.test]
  addresses: [10.96.0.1]
  ports: [{number: 80, name: http, protocol: HTTP, targetPort: 8080}]
  resolution: STATIC
  endpoints:
    - {address: 10.1.0.1, labels: {version: v1}}
    - {address: 10.1.0.2, labels: {version: v2}}
    - {address: 10.1.0.9, labels: {version: dead}}
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: web}
spec:
  host: web.test
  subsets:
    - {name: v1, labels: {version: v1}}
    - {name: v2, labels: {version: v2}}
    - {name: empty, labels: {version: none}}
    - name: dead
      labels: {version: dead}
      trafficPolicy:
        tls: {mode: SIMPLE, insecureSkipVerify: true}
        outlierDetection: {consecutive5xxErrors: 1, baseEjectionTime: 1h, maxEjectionPercent: 100}
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: web}
spec:
  hosts: [web.test]
  http:
    - name: moved
      match: [{uri: {prefix: /moved}}]
      redirect: {uri: /}
    - name: faulty
      match: [{uri: {prefix: /faulty}}]
      fault: {delay: {fixedDelay: 1ms, percentage: {value: 100}}, abort: {httpStatus: 418, percentage: {value: 100}}}
      route: [{destination: {host: web.test, subset: v1}}]
    - name: dead
      match: [{uri: {prefix: /dead}}]
      retries: {attempts: 1, perTryTimeout: 1m, retryOn: connect-failure}
      route: [{destination: {host: web.test, subset: dead}}]
    - name: nowhere
      match: [{uri: {prefix: /nowhere}}]
      route: [{destination: {host: web.test, subset: undefined}, weight: 50}, {destination: {host: web.test, subset: empty}, weight: 50}]
    - name: main
      timeout: 1m
      rewrite: {authority: inner.test}
      headers: {request: {set: {x-seen: "1"}}}
      mirror: {host: web.test, subset: v2}
      route: [{destination: {host: web.test, subset: v1}}]
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: db}
spec:
  hosts: [db.test]
  addresses: [10.96.0.2]
  ports: [{number: 80, name: tcp, protocol: TCP, targetPort: 8080}]
  resolution: STATIC
  endpoints: [{address: 10.2.0.1}]
---
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata: {name: db}
spec:
  hosts: [db.test]
  tcp:
    - route: [{destination: {host: db.test}, weight: 50}, {destination: {host: named.test}, weight: 50}]
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: named}
spec:
  hosts: [named.test]
  addresses: [10.96.0.3]
  ports: [{number: 80, name: tcp, protocol: TCP, targetPort: 8080}]
  resolution: DNS
  endpoints: [{address: 10.2.0.1}, {address: missing.example}]
---
apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata: {name: relayed}
spec:
  hosts: [relayed.test]
  addresses: [10.96.0.4]
  ports: [{number: 80, name: tcp, protocol: TCP, targetPort: 8080}]
  resolution: STATIC
  endpoints: [{address: 10.2.0.9}]
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: relayed}
spec:
  host: relayed.test
  trafficPolicy: {proxyProtocol: {version: V1}}
