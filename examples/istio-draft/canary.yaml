# The draft says "name" where today's API says "host". Its spellings always load.
# The annotation also selects its defaults, such as round robin and 302 redirects.
apiVersion: networking.istio.io/v1alpha3
kind: DestinationRule
metadata:
  name: web
  annotations: {shunt/dialect: draft}
spec:
  name: web.example.com
  subsets:
    - {name: v1, labels: {version: v1}}
    - {name: v2, labels: {version: v2}}
---
apiVersion: networking.istio.io/v1alpha3
kind: VirtualService
metadata:
  name: web
  annotations: {shunt/dialect: draft}
spec:
  hosts: [web.example.com]
  http:
    - match:
        - headers:
            x-canary: {exact: "yes"}
      route:
        - destination: {name: web.example.com, subset: v2}
    - route:
        - destination: {name: web.example.com, subset: v1}
          weight: 90
        - destination: {name: web.example.com, subset: v2}
          weight: 10
      timeout: 5s
