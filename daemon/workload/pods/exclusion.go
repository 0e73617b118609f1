package pods

import (
	"slices"
	"strings"
)

const (
	steerLabel     = "shunt/steer"
	dataplaneLabel = "istio.io/dataplane-mode"
)

var (
	// sidecars are the container names of other meshes, whose routing needs the address that was dialled.
	sidecars = []string{"istio-proxy", "linkerd-proxy", "consul-dataplane", "envoy-sidecar", "kuma-sidecar"}
	// injections are the annotations that their injectors leave, which the runtime shows before any container exists.
	injections = []string{
		"sidecar.istio.io/status", "linkerd.io/proxy-version",
		"consul.hashicorp.com/connect-inject-status", "kuma.io/sidecar-injected",
	}
	// guests are parts of the names of runtimes whose pods have a network stack of their own.
	guests = []string{"kata", "gvisor", "runsc"}
)

// exclusion returns why a pod is not steered, or "" if it is.
func exclusion(pod *Pod, namespaceLabels map[string]string) string {
	label := func(key string) string {
		if value, own := pod.Labels[key]; own {
			return value
		}
		return namespaceLabels[key]
	}
	switch value, own := pod.Labels[steerLabel]; {
	case own && value != "enabled":
		return "the pod opts out: its label " + steerLabel + " is not \"enabled\""
	case label(steerLabel) != "enabled":
		return "neither the pod nor its namespace has the label " + steerLabel + "=enabled"
	case pod.HostNetwork:
		return "it uses the host's network"
	}
	for _, name := range pod.Containers {
		if slices.Contains(sidecars, name) {
			return "it has the sidecar " + name
		}
	}
	for _, key := range injections {
		if pod.Annotations[key] != "" {
			return "it has a sidecar, by its annotation " + key
		}
	}
	mode := strings.ToLower(label(dataplaneLabel))
	if mode == "ambient" || mode == "kmesh" || pod.Annotations["ambient.istio.io/redirection"] == "enabled" {
		return "it is in an ambient mesh"
	}
	inGuest := slices.ContainsFunc(guests, func(part string) bool { return strings.Contains(pod.Runtime, part) })
	if inGuest || pod.Labels["kubevirt.io"] == "virt-launcher" {
		return "its sockets are in a guest kernel, which the node's hooks do not see"
	}
	return ""
}
