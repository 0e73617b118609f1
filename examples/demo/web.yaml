# These rules look inside requests, so this service's connections pass the proxy.
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata:
  name: web
spec:
  hosts: [web.demo]
  http:
    - name: testers
      match:
        - headers:
            x-canary: {exact: "yes"}
      route:
        - destination: {host: web.demo, subset: v2}
    - name: flaky # The backend answers every other request for this path with 503.
      match:
        - uri: {prefix: /flaky}
      retries: {attempts: 2, retryOn: 5xx}
      route:
        - destination: {host: web.demo, subset: v1}
    - name: chaos
      match:
        - uri: {prefix: /chaos}
      fault:
        abort:
          httpStatus: 500
          percentage: {value: 30}
      route:
        - destination: {host: web.demo, subset: v1}
    - name: everyone
      route:
        - destination: {host: web.demo, subset: v1}
