# A TCP rule needs no proxy: the kernel draws a version inside connect(2).
apiVersion: networking.istio.io/v1
kind: VirtualService
metadata:
  name: db
spec:
  hosts: [db.demo]
  tcp:
    - route:
        - destination: {host: db.demo, subset: v1}
          weight: 80
        - destination: {host: db.demo, subset: v2}
          weight: 20
