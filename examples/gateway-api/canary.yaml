# The most specific match takes a request, whatever the order of the rules.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: web
spec:
  parentRefs:
    - {group: "", kind: Service, name: web}
  rules:
    - name: testers
      matches:
        - headers:
            - {name: x-canary, value: "yes"}
      backendRefs:
        - {name: web-v2, port: 80}
    - name: everyone
      backendRefs:
        - {name: web-v1, port: 80, weight: 90}
        - {name: web-v2, port: 80, weight: 10}
      timeouts:
        request: 5s
