apiVersion: v2
name: shunt
description: Steers pods' traffic by Gateway API, Istio and Consul rules, with no sidecar and no iptables
type: application
version: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [ebpf, service-mesh, istio, traffic]
