package kube

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	specs "github.com/opencontainers/runtime-spec/specs-go"
)

type podSpec struct {
	HostNetwork, HostPID       bool
	InitContainers, Containers []containerSpec
	Volumes                    []volume
}

type volume struct {
	Name     string
	HostPath struct{ Path string }
	Secret   struct{ SecretName string }
}

type containerSpec struct {
	Args []string
	Env  []struct {
		Name, Value string
		ValueFrom   struct{ FieldRef struct{ FieldPath string } }
	}
	SecurityContext struct {
		Privileged, ReadOnlyRootFilesystem bool
		Capabilities                       struct{ Add, Drop []string }
	}
	VolumeMounts []struct {
		Name, MountPath, MountPropagation string
		ReadOnly                          bool
	}
	ReadinessProbe struct{ Exec struct{ Command []string } }
	LivenessProbe  struct {
		HTTPGet struct {
			Path string
			Port int
		}
	}
}

// daemonSet returns the pod of the installed DaemonSet, once admission has accepted it.
func (c *cluster) daemonSet(t *testing.T) (spec podSpec) {
	type daemonSet struct {
		Spec struct {
			Template struct{ Spec json.RawMessage }
		}
	}
	raw := call[daemonSet](t, c.apiServer, http.MethodGet, "/apis/apps/v1/namespaces/"+releaseNamespace+"/daemonsets/shunt", "").Spec.Template.Spec
	call[struct{}](t, c.apiServer, http.MethodPost, "/api/v1/namespaces/"+releaseNamespace+"/pods?dryRun=All",
		fmt.Sprintf(`{"metadata": {"name": "shunt"}, "spec": %s}`, raw))
	must(t, json.Unmarshal(raw, &spec))
	must(t, unless(spec.HostNetwork && spec.HostPID, "the pod must share the node's network and processes"))
	return spec
}

// container is one of the DaemonSet's, under runc.
type container struct {
	*process
	spec     containerSpec
	id, root string
}

// startDaemon runs a new pod of the DaemonSet, and waits for its probes.
func (n *node) startDaemon(t *testing.T, pod podSpec) {
	t.Helper()
	n.daemon = n.run(t, pod, pod.Containers[0])
	eventually(t, func() error {
		must(t, unless(n.daemon.running(), "the daemon of node %s has ended", n.name))
		return n.daemon.ready()
	})
	probe := n.daemon.spec.LivenessProbe.HTTPGet
	_, err := fetch(fresh, http.MethodGet, fmt.Sprintf("http://%s:%d%s", n.address, probe.Port, probe.Path))
	must(t, err)
}

func (c *container) exec(command ...string) (string, error) {
	out, err := exec.Command("runc", append([]string{"--root", c.root, "exec", c.id}, command...)...).CombinedOutput()
	return string(out), unless(err == nil, "%v: %v: %s", command, err, out)
}

func (c *container) ready() error {
	_, err := c.exec(c.spec.ReadinessProbe.Exec.Command...)
	return err
}

// run gives a container what its spec asks for, and no more.
func (n *node) run(t *testing.T, pod podSpec, spec containerSpec) *container {
	c := &container{spec: spec, id: "shunt-test-" + rand.Text(), root: n.work + "/runc"}
	bundle := n.work + "/" + c.id
	must(t, os.MkdirAll(bundle+"/rootfs", 0o755))
	output(t, "tar", "-xzf", n.image.layer, "-C", bundle+"/rootfs")

	security := spec.SecurityContext
	must(t, unless(!security.Privileged && slices.Equal(security.Capabilities.Drop, []string{"ALL"}), "the container must name its capabilities"))
	var capabilities []string
	for _, name := range security.Capabilities.Add {
		capabilities = append(capabilities, "CAP_"+name)
	}
	const account = "/var/run/secrets/kubernetes.io/serviceaccount"
	env := []string{"KUBERNETES_SERVICE_HOST=" + apiHost, "KUBERNETES_SERVICE_PORT=" + apiPort}
	if n == n.b { // The other way to find the API server.
		env = []string{"SHUNT_KUBECONFIG=" + account + "/kubeconfig"}
	}
	fields := map[string]string{"spec.nodeName": n.name, "metadata.uid": c.id}
	for _, e := range spec.Env {
		env = append(env, e.Name+"="+e.Value+fields[e.ValueFrom.FieldRef.FieldPath])
	}
	mounts := append(n.mounts(t, pod, spec),
		specs.Mount{Destination: "/proc", Type: "proc", Source: "proc"},
		specs.Mount{Destination: "/dev", Type: "tmpfs", Source: "tmpfs"},
		specs.Mount{Destination: "/sys", Type: "sysfs", Source: "sysfs", Options: []string{"ro"}},
		specs.Mount{Destination: account, Options: []string{"rbind", "ro"}, Source: n.project(t, map[string]string{
			"token": n.token, "ca.crt": n.cert, "kubeconfig": kubeconfig(account+"/ca.crt", n.token),
		})})
	config, err := json.Marshal(specs.Spec{
		Version: "1.0.2", Root: &specs.Root{Path: "rootfs", Readonly: security.ReadOnlyRootFilesystem}, Mounts: mounts,
		Process: &specs.Process{
			Args: slices.Concat(n.image.entrypoint, spec.Args), Env: env, Cwd: "/",
			Capabilities: &specs.LinuxCapabilities{Bounding: capabilities, Effective: capabilities, Permitted: capabilities},
		},
		Linux: &specs.Linux{
			CgroupsPath: "/" + c.id, RootfsPropagation: "rslave", ReadonlyPaths: []string{"/proc/sys"},
			Namespaces: []specs.LinuxNamespace{{Type: "mount"}, {Type: "ipc"}, {Type: "cgroup"}, {Type: "network", Path: n.netns.Path()}},
		},
	})
	must(t, err)
	write(t, bundle+"/config.json", string(config))
	c.process = spawn(t, n.work+"/log", "runc", "--root", c.root, "run", "--bundle", bundle, c.id)
	return c
}

func (n *node) mounts(t *testing.T, pod podSpec, spec containerSpec) (mounts []specs.Mount) {
	for _, m := range spec.VolumeMounts {
		v := pod.Volumes[slices.IndexFunc(pod.Volumes, func(v volume) bool { return v.Name == m.Name })]
		source, options := n.paths[v.HostPath.Path], "rbind rprivate"
		if v.Secret.SecretName != "" {
			source = n.project(t, map[string]string{"tls.crt": n.cert, "tls.key": n.key})
		}
		if m.MountPropagation == "HostToContainer" {
			options = "rbind rslave"
		}
		if m.ReadOnly {
			options += " ro"
		}
		mounts = append(mounts, specs.Mount{Destination: m.MountPath, Source: source, Options: strings.Fields(options)})
	}
	return mounts
}

func (n *node) project(t *testing.T, files map[string]string) string {
	dir, err := os.MkdirTemp(n.work, "volume")
	must(t, err)
	for name, data := range files {
		write(t, dir+"/"+name, data)
	}
	return dir
}
