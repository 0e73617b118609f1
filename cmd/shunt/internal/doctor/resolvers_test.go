package doctor

import (
	"os"
	"path/filepath"
	"testing"
)

func TestALinkLocalResolverIsReported(t *testing.T) {
	path := filepath.Join(t.TempDir(), "resolv.conf")
	for server, want := range map[string]Result{"fe80::1%eth0": Warning, "fd00::1": OK, "169.254.20.10": OK} {
		if err := os.WriteFile(path, []byte("nameserver 127.0.0.53\nnameserver "+server+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := resolvers(true, path); got.Result != want || resolvers(false, path).Result != OK {
			t.Errorf("%s: got %+v", server, got)
		}
	}
}
