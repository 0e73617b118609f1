apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
clusterDomain: cluster.local
clusterDNS: ["{{.DNS}}"]
resolvConf: ""
tlsCertFile: {{.Cert}}
tlsPrivateKeyFile: {{.Key}}
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
volumePluginDir: /var/lib/kubelet/flex
staticPodPath: /var/lib/kubelet/manifests
registryPullQPS: 0
crashLoopBackOff: {maxContainerRestartPeriod: 3s}

# The node owns neither the machine's resources nor its settings.
cgroupDriver: cgroupfs
enforceNodeAllocatable: []
failSwapOn: false
oomScoreAdj: 0
localStorageCapacityIsolation: false
makeIPTablesUtilChains: false
evictionHard: {}
imageGCHighThresholdPercent: 100
