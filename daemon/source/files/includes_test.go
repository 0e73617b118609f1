package files

import (
	"os"
	"testing"
)

func naming(path string) string { return "dynamic_resources: {lds_config: {path: " + path + "}}" }

func TestNamedFilesAreFollowed(test *testing.T) {
	const empty, versioned = "resources: []", "{version_info: '2', resources: []}"
	t := newTree(test)
	first := naming(t.path("elsewhere/lds"))
	t.write("rules/envoy.yaml", first)
	t.write("elsewhere/lds", empty)
	t.write("elsewhere/unnamed.yaml", empty)
	t.watch("rules")
	t.await("both in the first batch", func() bool { return true })
	t.mu.Lock()
	inFirst := len(t.state)
	t.mu.Unlock()
	if inFirst != 2 {
		t.Errorf("the first batch has %d files", inFirst)
	}

	t.write("elsewhere/next", versioned)
	t.must(os.Rename(t.path("elsewhere/next"), t.path("elsewhere/lds")))
	t.expect("rules/envoy.yaml", first, "elsewhere/lds", versioned)

	// A mistake leaves the last good version in force, which needs its file.
	t.write("rules/envoy.yaml", first+"}")
	t.expect("rules/envoy.yaml", first+"}", "elsewhere/lds", versioned)
	t.write("elsewhere/lds", empty)
	t.expect("rules/envoy.yaml", first+"}", "elsewhere/lds", empty)

	second := naming("../later/lds.yaml")
	t.write("rules/envoy.yaml", second)
	t.expect("rules/envoy.yaml", second)
	t.write("later/lds.yaml", empty)
	t.expect("rules/envoy.yaml", second, "later/lds.yaml", empty)

	t.must(os.Remove(t.path("rules/envoy.yaml")))
	t.expect()
}

func TestNamedFilesAreReadOnce(test *testing.T) {
	t := newTree(test)
	t.write("real/lds.yaml", "resources: []")
	t.link("rules", "real")
	for _, path := range []string{"lds.yaml", t.path("real/lds.yaml"), "/in/a/container/lds.yaml"} {
		t.write("real/envoy.yaml", naming(path))
		for _, root := range []string{"rules", "rules/envoy.yaml"} {
			if read := Read(t.path(root)); len(read) != 2 || read[0].Err != nil || read[1].Err != nil {
				t.Errorf("%s, naming %s, gives %+v", root, path, read)
			}
		}
	}
	t.write("real/envoy.yaml", naming(t.path("real/lds.yaml")))
	t.watch("rules")
	t.expect("rules/envoy.yaml", naming(t.path("real/lds.yaml")), "rules/lds.yaml", "resources: []")
}
