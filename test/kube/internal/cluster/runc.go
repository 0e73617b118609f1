package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"syscall"

	specs "github.com/opencontainers/runtime-spec/specs-go"
)

// Runc becomes runc, once it has taken the limits out of a new container's bundle: a node's cgroups have no controllers.
func Runc(args []string) error {
	if i := slices.Index(args, "--bundle"); i >= 0 && i+1 < len(args) {
		if err := dropLimits(args[i+1] + "/config.json"); err != nil {
			return err
		}
	}
	runc, err := exec.LookPath("runc")
	if err != nil {
		return err
	}
	return syscall.Exec(runc, append([]string{runc}, args...), os.Environ())
}

func dropLimits(path string) error {
	var spec specs.Spec
	text, err := os.ReadFile(path)
	if err := errors.Join(err, json.Unmarshal(text, &spec)); err != nil || spec.Linux == nil || spec.Linux.Resources == nil {
		return err
	}
	spec.Linux.Resources = &specs.LinuxResources{Devices: spec.Linux.Resources.Devices}
	if text, err = json.Marshal(spec); err != nil {
		return err
	}
	return os.WriteFile(path, text, 0o644)
}

func (n *Node) runc(args ...string) (string, error) {
	return n.Run(append([]string{"runc", "--root=/run/containerd/runc/k8s.io"}, args...)...)
}

// Exec runs a command in the pod's first container. Unlike kubectl, it needs no API server.
func (p *Pod) Exec(command ...string) (string, error) {
	return p.Node.runc(append([]string{"exec", p.container}, command...)...)
}

// Signal sends one to the main process of the pod's first container. If that ends, the kubelet starts another container.
func (p *Pod) Signal(signal syscall.Signal) error {
	_, err := p.Node.runc("kill", p.container, strconv.Itoa(int(signal)))
	return err
}

// KillSandbox kills the pod's pause process. The kubelet then gives the same pod a new sandbox, with a new address.
func (p *Pod) KillSandbox() error {
	var containers []specs.State
	if err := Await(func() error { // It fails if a container goes while it reads.
		list, err := p.Node.runc("list", "--format=json")
		return errors.Join(err, json.Unmarshal([]byte(list), &containers))
	}); err != nil {
		return err
	}
	for _, c := range containers {
		if c.Status == specs.StateRunning && c.Annotations["io.kubernetes.cri.container-type"] == "sandbox" && c.Annotations["io.kubernetes.cri.sandbox-uid"] == p.UID {
			_, err := p.Node.runc("kill", c.ID, "KILL")
			return err
		}
	}
	return fmt.Errorf("%s has no running sandbox", p)
}
