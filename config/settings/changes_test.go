package settings

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestOnlyAChangeOfMeaningCallsForARestart(t *testing.T) {
	t.Setenv("SHUNT_LOG_LEVEL", "warn")
	const first = "dns: yes\nconfig: [a, b]\nmax-ports: 10\n"
	s, err := load(t, first, "--max-ports", "20")
	if err != nil {
		t.Fatal(err)
	}
	for file, want := range map[string]string{
		first:                                     "[] <nil>",
		"# note\nconfig:\n- a\n- b\ndns: true\n":  "[] <nil>",
		first + "drain-timeout: 0.5m\n":           "[] <nil>",
		first + "log-level: debug\n":              "[] <nil>",
		"dns: yes\nconfig: [c, b]\nmax-ports: 30": "[config] <nil>",
		"config: [a, b]\nproxy-down: refuse":      "[proxy-down dns] <nil>",
		first + "default-retry: {attempts: 0}":    "[default-retry] <nil>",
		first + "drain-timeout: soon":             `shunt.yaml:4: drain-timeout: invalid value "soon"`,
		first + "\nDNSS: true":                    `shunt.yaml:5: unknown setting "dnss"`,
		"config: [a":                              "shunt.yaml: yaml: line 1",
	} {
		if err := os.WriteFile(s.File(), []byte(file), 0o600); err != nil {
			t.Fatal(err)
		}
		keys, err := s.Changes()
		if got := fmt.Sprint(keys, " ", err); !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", file, got, want)
		}
	}
}
