# Each rule is an object of its own. The highest precedence is tried first.
apiVersion: config.istio.io/v1alpha2
kind: RouteRule
metadata:
  name: web-testers
spec:
  destination: {name: web}
  precedence: 2
  match:
    request:
      headers:
        x-canary: {exact: "yes"}
  route:
    - labels: {version: v2}
---
apiVersion: config.istio.io/v1alpha2
kind: RouteRule
metadata:
  name: web-everyone
spec:
  destination: {name: web}
  precedence: 1
  route:
    - {labels: {version: v1}, weight: 90}
    - {labels: {version: v2}, weight: 10}
  httpReqTimeout:
    simpleTimeout: {timeout: 5s}
