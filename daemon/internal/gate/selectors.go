package gate

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"shunt/config/model"
	"shunt/internal/rundir"
)

// serviceDir is the RuntimeDirectory of shunt's service. A generator and a gate know no settings, so they look here.
const serviceDir = rundir.Dir("/run/shunt")

// published is what the service's daemon leaves there.
type published struct {
	Version   int       `json:"version"`
	RunDir    string    `json:"runDir"`
	Selectors selectors `json:"selectors"`
}

const publishedVersion = 1

func readPublished() (p published, ok bool) {
	text, err := os.ReadFile(serviceDir.Path(rundir.Selectors))
	if err != nil || json.Unmarshal(text, &p) != nil || p.Version != publishedVersion {
		return published{}, false
	}
	return p, true
}

// runDir returns that of the service's daemon.
func runDir() string {
	p, _ := readPublished()
	return cmp.Or(p.RunDir, string(serviceDir))
}

// selector is the part of a Workload that decides which units have a gate.
type selector struct {
	Unit      string `json:"unit,omitempty"`
	Slice     string `json:"slice,omitempty"`
	Cgroup    string `json:"cgroup,omitempty"`
	WholeHost bool   `json:"wholeHost,omitempty"`
}

// selectors are sorted, and each is there once.
type selectors []selector

func selectorsOf(workloads []*model.Workload) (list selectors) {
	for _, w := range workloads {
		list = append(list, selector{w.Unit, w.Slice, w.Cgroup, w.WholeHost})
	}
	slices.SortFunc(list, func(a, b selector) int {
		return cmp.Or(cmp.Compare(a.Unit, b.Unit), cmp.Compare(a.Slice, b.Slice), cmp.Compare(a.Cgroup, b.Cgroup))
	})
	return slices.Compact(list)
}

func (s selector) workload() *model.Workload {
	return &model.Workload{Unit: s.Unit, Slice: s.Slice, Cgroup: s.Cgroup, WholeHost: s.WholeHost}
}

// stamp is the text of the drop-in by which the daemon tells what the generator has worked from. With no selector there is none.
func (list selectors) stamp() string {
	if len(list) == 0 {
		return ""
	}
	text, _ := json.Marshal(list) // Strings cannot fail.
	return fmt.Sprintf("%s# Selectors: %x\n", header, sha256.Sum256(text))
}
