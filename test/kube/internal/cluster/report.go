package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

// routine matches what the cluster's own programs say when all is well. They miss the cgroup controllers all the time.
var routine = regexp.MustCompile(`^I\d{4} |level=info|failed to watch oom events|failed to build \w+ cgroup fs path|/kubepods/pids.max|Failed to list existing sets|:(7000|8181)/ready`)

// Report describes the cluster for someone who looks for a fault: the pods, the latest
// warnings, and the end of each log of a service or of shunt that was written to since a time.
func Report(since time.Time) string {
	var report strings.Builder
	section := func(title, text string, lines int) {
		all := slices.DeleteFunc(slices.Collect(strings.Lines(text)), routine.MatchString)
		if len(all) == 0 {
			return
		}
		fmt.Fprintf(&report, "\n--- %s\n", title)
		for _, line := range all[max(0, len(all)-lines):] {
			fmt.Fprintf(&report, "%.400s\n", strings.TrimRight(line, "\n"))
		}
	}
	for _, query := range []string{"get nodes,pods -A -o wide", "get events -A --field-selector type=Warning --sort-by .lastTimestamp"} {
		text, err := Kubectl(strings.Fields(query + " --request-timeout 10s")...)
		if err != nil {
			text = err.Error()
		}
		section("kubectl "+query, text, 30)
	}
	for _, logs := range []struct {
		pattern string
		lines   int
	}{{"/*/log/*.log", 8}, {"/*/log/kept/*/*/*.log", 30}} {
		paths, _ := filepath.Glob(Dir + logs.pattern)
		for _, path := range paths {
			if info, err := os.Stat(path); err != nil || info.ModTime().Before(since) {
				continue
			}
			text, _ := os.ReadFile(path)
			section(path, string(text), logs.lines)
		}
	}
	return report.String()
}
