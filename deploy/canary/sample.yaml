# A Deployment that answers with its VERSION and STATUS, and a client that calls it ten times a second.
# It has no Service: Flagger makes those.
apiVersion: apps/v1
kind: Deployment
metadata: {name: web}
spec:
  selector:
    matchLabels: {app: web}
  template:
    metadata:
      labels: {app: web}
    spec:
      terminationGracePeriodSeconds: 5
      containers:
      - name: web
        image: busybox:1.35
        env: [{name: VERSION, value: v1}, {name: STATUS, value: "200"}]
        command:
        - sh
        - -c
        - |
          mkdir -p /www/cgi-bin && cd /www
          cat > cgi-bin/index.cgi <<END
          #!/bin/sh
          printf 'Status: $STATUS Answer\r\n\r\n$VERSION\n'
          END
          chmod +x cgi-bin/index.cgi
          exec httpd -f -p 8080
        readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 2}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: client}
spec:
  selector:
    matchLabels: {app: client}
  template:
    metadata:
      labels: {app: client}
    spec:
      terminationGracePeriodSeconds: 1
      containers:
      - name: client
        image: busybox:1.35
        command: [sh, -c, "while sleep 0.1; do wget -qO- web; done"]
