# Generated from deploy/chart by "make generate". Do not edit.
apiVersion: v1
kind: Namespace
metadata:
  name: shunt-system
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
# Source: shunt/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: shunt
  namespace: shunt-system
  labels:
    app.kubernetes.io/name: shunt
    app.kubernetes.io/instance: shunt

---
# Source: shunt/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: shunt
  labels:
    app.kubernetes.io/name: shunt
    app.kubernetes.io/instance: shunt
rules:
- apiGroups: [""]
  resources: [namespaces, nodes]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [pods, services]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [events]
  verbs: [create]
- apiGroups: [discovery.k8s.io]
  resources: [endpointslices]
  verbs: [list, watch]
- apiGroups: [apiextensions.k8s.io]
  resources: [customresourcedefinitions]
  verbs: [list, watch]
- apiGroups: [networking.istio.io]
  resources: [virtualservices, destinationrules, serviceentries, workloadentries, gateways, sidecars, envoyfilters]
  verbs: [list, watch]
- apiGroups: [security.istio.io]
  resources: [authorizationpolicies, peerauthentications, requestauthentications]
  verbs: [list, watch]
- apiGroups: [config.istio.io]
  resources: [routerules, destinationpolicies, egressrules]
  verbs: [list, watch]
- apiGroups: [consul.hashicorp.com]
  resources: [servicerouters, servicesplitters, serviceresolvers, servicedefaults, proxydefaults, serviceintentions]
  verbs: [list, watch]
- apiGroups: [gateway.networking.k8s.io]
  resources: [gatewayclasses, gateways, httproutes, grpcroutes, tlsroutes, tcproutes, udproutes, referencegrants, backendtlspolicies, listenersets, backendlbpolicies]
  verbs: [list, watch]
- apiGroups: [gateway.networking.k8s.io]
  resources: [gatewayclasses/status, gateways/status, httproutes/status, grpcroutes/status, tlsroutes/status, tcproutes/status, udproutes/status, backendtlspolicies/status]
  verbs: [update]
- apiGroups: [gateway.networking.x-k8s.io]
  resources: [xlistenersets, xbackends, xbackendtrafficpolicies]
  verbs: [list, watch]

---
# Source: shunt/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: shunt
  labels:
    app.kubernetes.io/name: shunt
    app.kubernetes.io/instance: shunt
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: shunt}
subjects:
- kind: ServiceAccount
  name: shunt
  namespace: shunt-system

---
# Source: shunt/templates/rbac.yaml
# With these, a daemon that is stopped tells a removal from a restart, and one is elected to write status.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: shunt
  namespace: shunt-system
  labels:
    app.kubernetes.io/name: shunt
    app.kubernetes.io/instance: shunt
rules:
- apiGroups: [""]
  resources: [pods]
  verbs: [get]
- apiGroups: [""]
  resources: [serviceaccounts]
  resourceNames: [shunt]
  verbs: [watch]
- apiGroups: [apps]
  resources: [daemonsets]
  resourceNames: [shunt]
  verbs: [get]
- apiGroups: [apps]
  resources: [controllerrevisions]
  verbs: [watch]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [shunt-status]
  verbs: [list, watch, create, update]

---
# Source: shunt/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: shunt
  namespace: shunt-system
  labels:
    app.kubernetes.io/name: shunt
    app.kubernetes.io/instance: shunt
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: shunt}
subjects:
- kind: ServiceAccount
  name: shunt
  namespace: shunt-system

---
# Source: shunt/templates/daemonset.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: shunt
  namespace: shunt-system
  labels:
    app.kubernetes.io/name: shunt
    app.kubernetes.io/instance: shunt
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: shunt
      app.kubernetes.io/instance: shunt
  updateStrategy:
    type: RollingUpdate
    # The new daemon takes the old one's listeners before that is stopped.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shunt
        app.kubernetes.io/instance: shunt
        sidecar.istio.io/inject: "false"
    spec:
      serviceAccountName: shunt
      priorityClassName: "system-node-critical"
      hostNetwork: true
      hostPID: true
      dnsPolicy: ClusterFirstWithHostNet
      terminationGracePeriodSeconds: 45
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
      - operator: Exists
      containers:
      # It declares no port: on the host's network that would keep the surge pod off the node.
      - name: shunt
        args:
        - run
        - --kubernetes
        - --linger
        - --services=named
        - --proxy-down=bypass
        - --cluster-domain=cluster.local
        - --metrics-addr=:15020
        - --istio-metrics
        - "--istio-cluster=Kubernetes"
        - --nri-socket=/var/run/nri/nri.sock
        image: "shunt:latest"
        imagePullPolicy: IfNotPresent
        env:
        - name: OWN_POD_NAME
          valueFrom:
            fieldRef:
              fieldPath: metadata.name
        - name: SHUNT_OWN_POD
          value: shunt-system/$(OWN_POD_NAME)
        - name: SHUNT_STATUS_LEASE
          value: shunt-system/shunt-status
        - name: SHUNT_NODE_NAME
          valueFrom:
            fieldRef:
              fieldPath: spec.nodeName
        - name: SHUNT_INSTANCE
          valueFrom:
            fieldRef:
              fieldPath: metadata.uid
        - name: SHUNT_RUN_DIR
          value: /run/shunt
        - name: SHUNT_BPFFS
          value: /host/bpf/shunt
        - name: SHUNT_NODE_BPFFS
          value: /sys/fs/bpf
        - name: SHUNT_CGROUP_ROOT
          value: /host/cgroup
        - name: SHUNT_LEASE
          value: 5m
        securityContext:
          runAsUser: 0
          runAsNonRoot: false
          readOnlyRootFilesystem: true
          # The runtimes' default AppArmor profiles forbid writing under /sys/fs and looking at other pods' processes.
          appArmorProfile: {type: Unconfined}
          seLinuxOptions: {type: spc_t}
          capabilities:
            drop: [ALL]
            add:
            - SYS_ADMIN # Load programs, and make sockets in pods' network namespaces.
            - NET_ADMIN # Attach to cgroups; abort UDP sockets whose backend has gone.
            - NET_RAW # At a removal, pass on the UDP answers that are on their way.
            - SYS_PTRACE # Open the network namespaces of pods that run as other users, and reconnect their UDP sockets.
            - SYS_CHROOT # Enter the node's mount namespace, if it has no bpffs, to mount one.
            - DAC_OVERRIDE # Make a cgroup at the top of the tree, whose mode is 0555.
            - NET_BIND_SERVICE # Gateway ports below 1024.
        resources:
          limits:
            memory: 1Gi
          requests:
            cpu: 100m
            memory: 128Mi
        volumeMounts:
        - {name: run, mountPath: /run/shunt}
        - {name: bpffs, mountPath: /host/bpf}
        - {name: cgroups, mountPath: /host/cgroup}
        # With no propagation, which a node may not allow. Later namespaces are reached through /proc.
        - {name: netns, mountPath: /var/run/netns, readOnly: true}
        - {name: nri, mountPath: /var/run/nri, readOnly: true}
        # "status" passes only once this pod's daemon is the one that serves, and has read the API.
        # The port would answer for the old pod too.
        readinessProbe:
          exec: {command: [/shunt, status]}
          periodSeconds: 5
          timeoutSeconds: 5
        livenessProbe:
          httpGet: {path: /healthz, port: 15020}
          initialDelaySeconds: 10
          periodSeconds: 10
          timeoutSeconds: 5
          failureThreshold: 6
      volumes:
      - name: run
        hostPath: {path: "/run/shunt", type: DirectoryOrCreate}
      - name: bpffs
        hostPath: {path: "/sys/fs/bpf", type: Directory}
      - name: cgroups
        hostPath: {path: "/sys/fs/cgroup", type: Directory}
      - name: netns
        hostPath: {path: "/var/run/netns", type: DirectoryOrCreate}
      - name: nri
        hostPath: {path: "/var/run/nri", type: DirectoryOrCreate}
