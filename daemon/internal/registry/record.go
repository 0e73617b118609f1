package registry

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"shunt/daemon/internal/netns"
	"shunt/daemon/workload"
	"shunt/internal/cgroup"
	"shunt/internal/rundir"
)

const recordVersion = 1

// Record is a workload as the run folder keeps it, for the next daemon.
type Record struct {
	Version  int    `json:"version"`
	Provider string `json:"provider"`
	workload.Workload
	// CgroupID and NetnsCookie tell whether the paths still lead where they did.
	CgroupID    uint64 `json:"cgroupID"`
	NetnsCookie uint64 `json:"netnsCookie"`
	// Boot names the boot that gave those numbers, for a run folder that outlasts one. A record may lack it.
	Boot string `json:"boot,omitempty"`
}

var thisBoot = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
})

func (r *Record) key() key { return key{r.Provider, r.Name} }

// key names a workload among those of all providers.
type key struct{ provider, name string }

// file is the key's entry in the run folder. A name may hold any text.
func (k key) file() string {
	sum := sha256.Sum256([]byte(k.provider + "\x00" + k.name))
	return filepath.Join(rundir.Workloads, fmt.Sprintf("%x.json", sum[:16]))
}

// Save writes the record. A daemon enrols it when it starts, or when it is asked to Adopt it.
func (r Record) Save(dir rundir.Dir) error {
	r.Version, r.Boot = recordVersion, thisBoot()
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return dir.WriteFile(r.key().file(), data)
}

// Discard removes a record, if it exists.
func Discard(dir rundir.Dir, provider, name string) {
	_ = os.Remove(dir.Path(key{provider, name}.file()))
}

func readRecord(path string) (r Record, err error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return r, err
	}
	if err = json.Unmarshal(data, &r); err == nil && r.Version != recordVersion {
		err = fmt.Errorf("%s has a format that this version does not know", path)
	}
	return r, err
}

// exists reports whether the record's cgroup does.
func (r *Record) exists() bool {
	id, err := cgroup.ID(r.Cgroup)
	return err == nil && id == r.CgroupID && (r.Boot == "" || thisBoot() == "" || r.Boot == thisBoot())
}

// processNetns returns a path to the network namespace of each of the cgroup's processes.
func (r *Record) processNetns() (paths []string) {
	for _, pid := range cgroup.Processes(r.Cgroup) {
		paths = append(paths, fmt.Sprintf("/proc/%d/ns/net", pid))
	}
	return paths
}

// findNetns opens a record's network namespace again. The path that it was
// enrolled by may be dead, so the cgroup's processes are asked too.
func (r *Record) findNetns() (*netns.Namespace, error) {
	own, err := netns.Own()
	if err != nil || own.Cookie == r.NetnsCookie {
		return own, err
	}
	cause := fmt.Errorf("no process of %s that the daemon can see is in its network namespace", r.Cgroup)
	for _, path := range append([]string{r.Netns}, r.processNetns()...) {
		switch ns, err := netns.Open(path); {
		case err == nil && ns.Cookie == r.NetnsCookie:
			return ns, nil
		case err == nil:
			ns.Close()
		case !errors.Is(err, fs.ErrNotExist):
			cause = err
		}
	}
	return nil, cause
}
