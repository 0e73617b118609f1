package kube

import (
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"shunt/daemon/admin"
	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

// ask reads from the admin socket of a node's daemon.
func ask[T any](t *testing.T, n *cluster.Node, path string) (T, error) {
	return admin.Call[T](t.Context(), n.Path("/run/shunt"), http.MethodGet, path)
}

// status waits for a daemon to answer.
func status(t *testing.T, n *cluster.Node) (s admin.Status) {
	t.Helper()
	eventually(t, func() (err error) {
		s, err = ask[admin.Status](t, n, admin.StatusPath)
		return err
	})
	return s
}

// awaitShunt waits for the DaemonSet's rollout, and for daemons that hear the API server: after a reboot the pods' statuses are out of date.
func awaitShunt(t *testing.T) {
	t.Helper()
	must(t, cluster.AwaitShunt())
	for _, n := range cluster.Nodes {
		eventually(t, func() error {
			source := status(t, n).Rules.Sources[0]
			return unless(source.Synced && !source.Stale, "the source of node %s is %+v", n.Name, source)
		})
	}
	// A daemon that was started again answers before its pod is ready, and an upgrade stops such a pod without waiting for its successor.
	must(t, cluster.AwaitShunt())
}

func shuntPod(t *testing.T, n *cluster.Node) (p *cluster.Pod) {
	t.Helper()
	eventually(t, func() (err error) {
		p, err = n.ShuntPod()
		return err
	})
	return p
}

func shuntPods(t *testing.T) []*cluster.Pod {
	t.Helper()
	return []*cluster.Pod{shuntPod(t, cluster.A), shuntPod(t, cluster.B)}
}

// awaitDiagnostic waits until a node's daemon says something about an object.
func awaitDiagnostic(t *testing.T, n *cluster.Node, about cluster.Object, want string) {
	t.Helper()
	file := "kubernetes:" + about.Kind + "/" + about.Namespace + "/" + about.Name
	eventually(t, func() error {
		all := status(t, n).Rules.Diagnostics
		for _, d := range all {
			if d.File == file && strings.Contains(d.String(), want) {
				return nil
			}
		}
		return fmt.Errorf("node %s does not say %q of %s: %v", n.Name, want, file, all)
	})
}

// metrics returns those of a node's daemon, by name and labels.
func metrics(t *testing.T, n *cluster.Node) map[string]float64 {
	t.Helper()
	text, err := app.Fetch(&http.Transport{DisableKeepAlives: true}, http.MethodGet, "http://"+n.Addresses()[0]+":15020/metrics", nil)
	must(t, err)
	values := map[string]float64{}
	for line := range strings.Lines(string(text)) {
		if at := strings.LastIndexByte(line, ' '); line[0] != '#' {
			values[line[:at]], err = strconv.ParseFloat(strings.TrimSpace(line[at:]), 64)
			must(t, err)
		}
	}
	return values
}

// files lists those below one of a node's folders.
func files(n *cluster.Node, dir string) (paths []string) {
	_ = filepath.WalkDir(n.Path(dir), func(path string, entry fs.DirEntry, err error) error { // Files come and go meanwhile.
		if err == nil && !entry.IsDir() && !strings.HasSuffix(path, ".debug") { // The kernel's own, in a bpffs.
			paths = append(paths, strings.TrimPrefix(path, n.Path("")))
		}
		return nil
	})
	return paths
}
