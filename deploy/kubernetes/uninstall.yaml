# Generated from deploy/chart by "make generate". Do not edit.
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
  # A daemon that is stopped sees this, and hands its traffic back.
  annotations: {shunt/uninstall: "true"}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: shunt
      app.kubernetes.io/instance: shunt
  updateStrategy:
    type: RollingUpdate
    # Each daemon stops before its node is cleaned.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 100%}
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
      initContainers:
      - name: cleanup
        args: [cleanup]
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
      containers:
      - name: done
        image: "shunt:latest"
        imagePullPolicy: IfNotPresent
        args: [idle]
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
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

