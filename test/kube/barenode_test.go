package kube

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"

	appsv1 "k8s.io/api/apps/v1"

	"shunt/test/kube/internal/cluster"
)

// rebootBare restarts node a with no bpffs and a /run that is not a shared mount, and tests shunt on it:
// first without the right to mount a bpffs on the node, and then as the chart has it.
func (s *shop) rebootBare(t *testing.T) {
	n := cluster.A
	patch := func(operation string) {
		kubectl(t, "-n", releaseNamespace, "patch", "daemonset/shunt", "--field-manager=helm", "--type=json", "-p", "["+operation+"]")
	}
	const capabilities = "/spec/template/spec/containers/0/securityContext/capabilities/add/"
	at := slices.Index(get[appsv1.DaemonSet](t, cluster.ShuntPath).Spec.Template.Spec.Containers[0].SecurityContext.Capabilities.Add, "SYS_CHROOT")
	patch(fmt.Sprintf(`{"op": "remove", "path": "%s%d"}`, capabilities, at))
	awaitShunt(t)
	must(t, n.Reboot(cluster.Options{NoBPFFS: true, PrivateRun: true}))
	awaitShunt(t)
	awaitReplaced(t, s.clients[0])
	awaitReplaced(t, s.v1)
	s.findPods(t)

	t.Run("without the right to mount one", func(t *testing.T) {
		s.awaitEnrolled(t, s.clients)
		text, err := inShuntPod(t, n, "status")
		must(t, err)
		wantMatch(t, text, `pins +.*steering ends with the container.*CAP_SYS_CHROOT`)
		text, err = inShuntPod(t, n, "doctor")
		must(t, err)
		wantMatch(t, text, `warning +bpffs +.*steering ends with the container`)
	})

	temporary := shuntPod(t, n)
	patch(fmt.Sprintf(`{"op": "add", "path": "%s%d", "value": "SYS_CHROOT"}`, capabilities, at))
	kubectl(t, "-n", releaseNamespace, "delete", "pod", temporary.Name)
	awaitShunt(t)
	s.awaitEnrolled(t, s.clients)

	t.Run("doctor", func(t *testing.T) {
		text, err := inShuntPod(t, n, "doctor")
		must(t, err)
		wantMatch(t, text, `(?s)ok +bpffs .*ok +steering .*ok +daemon .*ok +workloads `)
	})
	t.Run("the pins outlast the container", func(t *testing.T) {
		// While the kubelet is held, no other container starts.
		p, kubelet := shuntPod(t, n), n.Service("kubelet")
		must(t, kubelet.Signal(syscall.SIGSTOP))
		defer func() { must(t, kubelet.Signal(syscall.SIGCONT)) }()
		must(t, p.Signal(syscall.SIGKILL))
		eventually(t, func() error {
			_, err := p.Exec("/shunt", "version")
			return unless(err != nil, "the container still runs")
		})
		must(t, errors.Join(s.clients[0].Reaches(s.tcp, "v2"), unless(len(files(n, "/sys/fs/bpf")) > 0, "the node has no pins")))
	})
	awaitShunt(t)
}
