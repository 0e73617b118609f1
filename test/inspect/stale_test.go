package inspect

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"shunt/daemon/admin"
	"shunt/test/harness"
)

func TestEveryCommandShowsAStaleSource(t *testing.T) {
	n := harness.New(t)
	n.Rules += "/red\x1b[31m"
	harness.Must(t, os.Mkdir(n.Rules, 0o755))
	n.Write("web.yaml", harness.Service("web", "10.96.0.1", "TCP", "10.1.0.1"))
	n.HTTP("web", "10.1.0.1:8080")
	n.Start()
	const stale = `shunt_config_source_stale{source="files"}`
	// Each of these must succeed, stale or not.
	commands := [][]string{{"status"}, {"explain", "web.test:80"}, {"doctor", "sources"}, {"get", "all"}, {"get", "endpoints", "-o", "json"}}
	expect := func(want bool) {
		t.Helper()
		for _, args := range commands {
			text := n.Shunt(args...)
			says := regexp.MustCompile(`stale for \w+, since 20\d\d-\S+: cannot read .*red.*: no such file`).MatchString(text)
			if says != want || strings.Contains(text, "\x1b") {
				t.Errorf("stale is %v, and %s says:\n%s", want, args[0], text)
			}
		}
	}
	n.AwaitMetric(stale, harness.Is(0))

	harness.Must(t, os.Rename(n.Rules, n.Dir+"/away"))
	n.AwaitMetric(stale, harness.Is(1))
	expect(true)
	var status admin.Status
	harness.Must(t, json.Unmarshal([]byte(n.Shunt("status", "-o", "json")), &status))
	source := status.Rules.Sources[0]
	if !source.Stale || source.StaleCause != "unreadable" || source.StaleSince.Before(status.Started) {
		t.Errorf("the source is %+v", source)
	}
	n.AwaitMetric(fmt.Sprintf(`shunt_config_source_stale_since_timestamp_seconds{cause=%q,source="files"}`, source.StaleCause), harness.Is(float64(source.StaleSince.Unix())))
	n.Client().Expect("http://10.96.0.1", "web")

	harness.Must(t, os.Rename(n.Dir+"/away", n.Rules))
	n.AwaitMetric(stale, harness.Is(0))
	expect(false)
}
