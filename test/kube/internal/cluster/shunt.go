package cluster

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/opencontainers/go-digest"
	appsv1 "k8s.io/api/apps/v1"
)

const (
	// ShuntNamespace and ShuntRepository are where the release and its image are.
	ShuntNamespace, ShuntRepository = "shunt-system", Registry + "/shunt"
	// ShuntPath is the DaemonSet's, in the API.
	ShuntPath = "/apis/apps/v1/namespaces/" + ShuntNamespace + "/daemonsets/shunt"
	// IstioCRDs is the file that istio.io/api ships.
	IstioCRDs = Tools + "/istio-crds.yaml"
)

// PushShunt serves the archive that "make image" wrote in a checkout. The tag changes with its content.
func PushShunt(checkout string) (tag string, err error) {
	path := checkout + "/dist/shunt.oci.tar"
	archive, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf(`%w: run "make image"`, err)
	}
	tag = digest.FromBytes(archive).Encoded()[:12]
	return tag, PushArchive(ShuntRepository+":"+tag, path)
}

// InstallShunt installs a checkout's image and chart by the commands of docs/kubernetes.md, and waits for the rollout.
// A release that exists is upgraded, and keeps none of its values.
func InstallShunt(checkout string, helmFlags ...string) error {
	tag, err := PushShunt(checkout)
	if err := errors.Join(err, MakeShuntNamespace()); err != nil {
		return err
	}
	verb := []string{"install"}
	if _, err := Helm("status", "shunt", "-n", ShuntNamespace); err == nil {
		verb = []string{"upgrade", "--reset-values", "--force-conflicts"}
	}
	if _, err := Helm(slices.Concat(verb, []string{
		"shunt", checkout + "/deploy/chart", "-n", ShuntNamespace, "--set", "image.repository=" + ShuntRepository + ",image.tag=" + tag,
	}, helmFlags)...); err != nil {
		return err
	}
	return AwaitShunt()
}

// MakeShuntNamespace makes and labels it, unless it is there.
func MakeShuntNamespace() error {
	const path = "/api/v1/namespaces/" + ShuntNamespace
	if namespace, err := Get[Object](path); err == nil && namespace.DeletionTimestamp == nil {
		return nil
	}
	if err := AwaitGone(path); err != nil {
		return err
	}
	_, err := Shell("kubectl create namespace " + ShuntNamespace +
		"; kubectl label namespace " + ShuntNamespace + " pod-security.kubernetes.io/enforce=privileged")
	return err
}

// AwaitShunt waits until each node that should have one has a ready pod of the DaemonSet's latest version.
// The pods that they replace may still be draining.
func AwaitShunt() error {
	return Await(func() error {
		set, err := Get[appsv1.DaemonSet](ShuntPath)
		if err != nil {
			return err
		}
		pods, err := shuntPods()
		s, want := set.Status, set.Status.DesiredNumberScheduled
		return errors.Join(err, Unless(s.ObservedGeneration == set.Generation && want > 0 && s.UpdatedNumberScheduled == want && s.NumberAvailable == want &&
			len(pods) == int(want), "the DaemonSet has not rolled out: %d pods are ready, and its status is %+v", len(pods), s))
	})
}

func shuntPods() ([]*Pod, error) { return ReadyPods(ShuntNamespace, "app.kubernetes.io/name=shunt") }

// ShuntPod returns the DaemonSet's ready pod on the node.
func (n *Node) ShuntPod() (*Pod, error) {
	pods, err := shuntPods()
	if pods = slices.DeleteFunc(pods, func(p *Pod) bool { return p.Node != n }); len(pods) != 1 {
		return nil, errors.Join(fmt.Errorf("node %s has %d ready pods of shunt", n.Name, len(pods)), err)
	}
	return pods[0], nil
}
