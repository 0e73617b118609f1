package pods

import (
	"os"
	"path/filepath"
	"testing"

	"shunt/internal/sandbox/sandboxtest"
)

func TestMain(m *testing.M) { sandboxtest.Main(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const (
	uid      = "0a1b2c3d-1111-2222-3333-444455556666"
	sliceUID = "0a1b2c3d_1111_2222_3333_444455556666"

	burstableSlice = "kubepods-burstable-pod" + sliceUID + ".slice"
	systemdPod     = "/kubepods.slice/kubepods-burstable.slice/" + burstableSlice
	cgroupfsPod    = "/kubepods/besteffort/pod" + uid
	kindSlice      = "kubelet-kubepods-besteffort-pod" + sliceUID + ".slice"
	kindPod        = "/kubelet.slice/kubelet-kubepods.slice/kubelet-kubepods-besteffort.slice/" + kindSlice
)

func tree(t *testing.T, folders ...string) node {
	n := node{cgroupRoot: t.TempDir()}
	for _, folder := range folders {
		must(t, os.MkdirAll(filepath.Join(n.cgroupRoot, folder), 0o755))
	}
	return n
}

func TestCgroupLayouts(t *testing.T) {
	for name, c := range map[string]struct{ pod, container, parent string }{
		"cgroupfs":                 {cgroupfsPod, "abc", cgroupfsPod},
		"cgroupfs, guaranteed":     {"/kubepods/pod" + uid, "abc", "/kubepods/pod" + uid},
		"systemd, containerd":      {systemdPod, "cri-containerd-abc.scope", systemdPod},
		"systemd, CRI-O":           {systemdPod, "crio-abc.scope/container", burstableSlice},
		"systemd, Docker":          {systemdPod, "docker-abc.scope", burstableSlice},
		"systemd, guaranteed":      {"/kubepods.slice/kubepods-pod" + sliceUID + ".slice", "crio-abc.scope", "kubepods-pod" + sliceUID + ".slice"},
		"kind, cgroupfs":           {"/kubelet" + cgroupfsPod, "abc", "/kubelet" + cgroupfsPod},
		"kind, systemd":            {kindPod, "cri-containerd-abc.scope", kindSlice},
		"slice:prefix:id":          {systemdPod, "cri-containerd-abc.scope", burstableSlice + ":cri-containerd:abc"},
		"from a cgroup namespace":  {cgroupfsPod, "abc", "/../.." + cgroupfsPod},
		"a node that is container": {"/docker/node" + cgroupfsPod, "abc", "/docker/node" + cgroupfsPod},
	} {
		n := tree(t, c.pod+"/"+c.container, "/system.slice/kubelet.service", "/kubepods/burstable/podother/abc")
		want := n.cgroupRoot + c.pod
		if got := n.findCgroup(uid, nil); got != want {
			t.Errorf("%s: by its UID, found %q", name, got)
		}
		if got := n.fromParent(c.parent); got != want {
			t.Errorf("%s: by the runtime's parent, found %q", name, got)
		}
	}
}

func TestImpostorCgroupsAreNotFound(t *testing.T) {
	for _, impostor := range []string{
		"/kubepods/burstable/podother/abc/kubepods/pod" + uid,
		"/user.slice/kubepods/pod" + uid,
		"/system.slice/pod" + uid,
		"/kubepods/pod" + uid + "0",
	} {
		n := tree(t, impostor)
		if got := n.findCgroup(uid, nil); got != "" {
			t.Errorf("found %s", got)
		}
	}
}

func TestTheRootIsNoPodsParent(t *testing.T) {
	n := tree(t, cgroupfsPod)
	for _, parent := range []string{"", "/", "/..", "-.slice", "/kubepods/podgone"} {
		if got := n.fromParent(parent); got != "" {
			t.Errorf("%q is taken for %s", parent, got)
		}
	}
}
