package kube

import (
	"strings"
	"testing"

	"shunt/test/kube/internal/cluster"
)

func TestDemoApplication(t *testing.T) {
	t.Parallel()
	begin(t)
	newNamespace(t, "shop", "")
	needIstioCRDs(t)
	kubectl(t, "apply", "-f", "demo/shop.yaml", "-f", "demo/canary.yaml")
	eventually(t, func() error {
		out, err := cluster.Kubectl("-n", "shop", "exec", "deploy/client", "--", "sh", "-c", `for i in $(seq 20); do wget -qO- --header "x-canary: yes" web; done`)
		return unless(strings.Count(out, "v2 ") == 20, "the answers are %q: %v", out, err)
	})
}
