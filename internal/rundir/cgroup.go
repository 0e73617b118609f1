package rundir

import (
	"encoding/json"
	"fmt"
	"os"
)

// Cgroup is the steered cgroup, and what else cleanup must find.
type Cgroup struct {
	Path string `json:"path"`
	// Own says that shunt made it, and so removes it on cleanup.
	Own bool `json:"own,omitempty"`
	// Pins is the folder of the pinned links and maps.
	Pins string `json:"pins"`
	// Daemon is the cgroup that the daemon has made for itself, if it needed one.
	Daemon string `json:"daemon,omitempty"`
	// Refusing says that a removal has left programs on some pods, which only refuse.
	Refusing bool `json:"refusing,omitempty"`
}

// Cgroup returns the cgroup that the last daemon steered. If none has run, the error is fs.ErrNotExist.
func (d Dir) Cgroup() (c Cgroup, err error) {
	data, err := os.ReadFile(d.Path(CgroupFile))
	if err != nil {
		return c, err
	}
	if err := json.Unmarshal(data, &c); err != nil {
		return c, fmt.Errorf("%s: %w", d.Path(CgroupFile), err)
	}
	return c, nil
}

// SetCgroup records the steered cgroup. The same record again needs no room on the disk.
func (d Dir) SetCgroup(c Cgroup) error {
	if last, err := d.Cgroup(); err == nil && last == c {
		return nil
	}
	data, err := json.Marshal(c)
	if err != nil {
		return err
	}
	return d.WriteFile(CgroupFile, data)
}
