# Subsets name groups of endpoints by their labels.
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: web
spec:
  host: web.example.com
  subsets:
    - {name: v1, labels: {version: v1}}
    - {name: v2, labels: {version: v2}}
---
# The first route that matches a request takes it.
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata:
  name: web
spec:
  hosts: [web.example.com]
  http:
    - name: testers
      match:
        - headers:
            x-canary: {exact: "yes"}
      route:
        - destination: {host: web.example.com, subset: v2}
    - name: everyone
      route:
        - destination: {host: web.example.com, subset: v1}
          weight: 90
        - destination: {host: web.example.com, subset: v2}
          weight: 10
      timeout: 5s
