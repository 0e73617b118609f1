package inspect

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"shunt/test/harness"
	"shunt/test/pages"
)

// TestQuickStart types the install page's commands, with the packaged settings and a folder in place of /etc/shunt.
// The last word of a command's comment must be in its output.
func TestQuickStart(t *testing.T) {
	n := harness.New(t)
	blocks, err := pages.Read("../../docs/install.md")
	harness.Must(t, err)
	packaged, err := os.ReadFile("../../deploy/packaging/shunt.yaml")
	harness.Must(t, err)
	moved := strings.NewReplacer("/etc/shunt", n.Dir, "/sys/fs/bpf/shunt", n.RunDir+"/bpf").Replace
	settings := filepath.Join(n.Dir, "shunt.yaml")
	harness.Must(t, os.WriteFile(settings, []byte(moved(string(packaged))), 0o644))
	n.Env = append(n.Env, "SHUNT_SETTINGS="+settings, "PATH="+filepath.Dir(harness.Binary())+":"+os.Getenv("PATH"))
	n.Start()

	checked := 0
	for _, block := range blocks {
		if block.Section != "Quick start" {
			continue
		}
		if name := block.FileName(); name != "" {
			harness.Must(t, os.WriteFile(filepath.Join(n.Dir, name), block.Text(), 0o644))
		}
		for _, line := range block.Commands() {
			want := pages.Promise(line)
			if want != "" {
				checked++
			}
			// A person is slower than the servers and the daemon are to get ready.
			harness.Eventually(t, func() error {
				output, code := n.Run("sh", "-c", fmt.Sprintf("cd %s; sudo() { \"$@\"; }; %s", n.Dir, moved(line)))
				return harness.Unless(code == 0 && strings.Contains(output, want), "%s: exit code %d:\n%s", line, code, output)
			})
		}
	}
	if checked == 0 {
		t.Error("the page has no quick start")
	}
}
