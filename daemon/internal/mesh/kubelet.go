package mesh

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"shunt/daemon/workload/pods"
	"shunt/internal/cgroup"
)

// searchEvery is how often the node is searched for a kubelet that is not where it was.
const searchEvery = 5 * time.Second

// kubelet is the cgroup whose connections pass every sentry.
type kubelet struct {
	path string
	// id is 0 unless the program is attached.
	id       uint64
	problem  string
	searched time.Time
}

// followKubelet trusts the kubelet's cgroup, and again each time that systemd has made it anew.
func (m *Mesh) followKubelet() {
	if !m.settings.Kubernetes && m.settings.Identity.KubeletCgroup == "" {
		return
	}
	k := m.kubelet
	err := m.findKubelet(&k)
	if err == nil {
		err = m.trust(&k)
	}
	if k.problem = ""; err != nil {
		k.problem = err.Error() + ", so probes meet the policies as any plain connection does"
	}
	if k.problem != m.kubelet.problem && err != nil {
		m.log.Warn("the kubelet's probes are not let through", "error", err, "remedy", "set --kubelet-cgroup")
	}
	m.edit(func() { m.kubelet = k })
}

func (m *Mesh) findKubelet(k *kubelet) error {
	if given := m.settings.Identity.KubeletCgroup; given != "" {
		k.path = filepath.Join(m.CgroupRoot, filepath.Join("/", given))
	} else if (k.path == "" || !cgroup.Populated(k.path)) && time.Since(k.searched) > searchEvery {
		k.searched = time.Now()
		if found := pods.FindKubelet(m.CgroupRoot); found != "" {
			k.path = found
		}
	}
	if k.path == "" {
		return errors.New("no kubelet has been found among the node's processes")
	}
	return nil
}

func (m *Mesh) trust(k *kubelet) error {
	id, err := cgroup.ID(k.path)
	if err != nil {
		return err
	}
	for _, one := range m.members {
		if strings.HasPrefix(one.Cgroup+"/", k.path+"/") {
			err = fmt.Errorf("the kubelet's cgroup %s holds the workload %s", k.path, one.Name)
		}
	}
	if err == nil && id == k.id {
		return nil
	}
	if err == nil && (pods.AreBelow(k.path) || cgroup.Holding(k.path, os.Getpid()) != "") {
		err = fmt.Errorf("the kubelet's cgroup %s holds pods, or this daemon", k.path)
	}
	if k.id != 0 {
		err, k.id = errors.Join(err, m.programs.DistrustProbes(k.id)), 0
	}
	if err == nil {
		err = m.programs.TrustProbes(id, k.path)
	}
	if err == nil {
		k.id = id
		m.log.Info("the kubelet's probes pass every policy", "cgroup", k.path)
	}
	return err
}
