# Generated from deploy/chart by "make generate". Do not edit.
---
# Source: shunt/templates/openshift.yaml
apiVersion: security.openshift.io/v1
kind: SecurityContextConstraints
metadata:
  name: shunt
  labels:
    app.kubernetes.io/name: shunt
    app.kubernetes.io/instance: shunt
users: ["system:serviceaccount:shunt-system:shunt"]
allowHostNetwork: true
allowHostPID: true
allowHostDirVolumePlugin: true
allowHostIPC: false
allowHostPorts: false
allowPrivilegedContainer: false
# SYS_ADMIN implies it.
allowPrivilegeEscalation: true
allowedCapabilities:
- SYS_ADMIN # Load programs, and make sockets in pods' network namespaces.
- NET_ADMIN # Attach to cgroups; abort UDP sockets whose backend has gone.
- NET_RAW # At a removal, pass on the UDP answers that are on their way.
- SYS_PTRACE # Open the network namespaces of pods that run as other users, and reconnect their UDP sockets.
- SYS_CHROOT # Enter the node's mount namespace, if it has no bpffs, to mount one.
- DAC_OVERRIDE # Make a cgroup at the top of the tree, whose mode is 0555.
- NET_BIND_SERVICE # Gateway ports below 1024.
readOnlyRootFilesystem: true
volumes: [hostPath, projected, secret]
runAsUser: {type: RunAsAny}
seLinuxContext: {type: RunAsAny}
fsGroup: {type: RunAsAny}
supplementalGroups: {type: RunAsAny}

