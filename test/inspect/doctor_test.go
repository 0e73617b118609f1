package inspect

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"shunt/test/harness"
)

func TestDoctorLooksAtTheResolversIfDNSIsCaptured(t *testing.T) {
	n := harness.New(t)
	expect := func(want bool, args ...string) {
		t.Helper()
		if text := n.Shunt(append([]string{"doctor", "resolvers"}, args...)...); strings.Contains(text, "DNS is not captured") == want {
			t.Errorf("doctor %s: %s", args, text)
		}
	}
	expect(false)
	file := filepath.Join(n.Dir, "dns.yaml")
	harness.Must(t, os.WriteFile(file, []byte("dns: true\n"), 0o600))
	expect(true, "--settings", file)
	n.Start("--dns")
	expect(true)
}
