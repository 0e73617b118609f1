package kube

import (
	"errors"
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
	kubectl(t, "-n", "shop", "rollout", "status", "deployment", "--timeout", cluster.Patience.String())
	clients, err := cluster.ReadyPods("shop", "app=client")
	must(t, errors.Join(err, unless(len(clients) == 1, "the clients are %v", clients)))
	want := strings.Repeat("v2 "+clients[0].Addresses[0]+"\n", 20) // Through kube-proxy, v2 would see another address.
	eventually(t, func() error {
		out, err := cluster.Kubectl("-n", "shop", "exec", "deploy/client", "--", "sh", "-c", `for i in $(seq 20); do wget -qO- --header "x-canary: yes" web; done`)
		return unless(out == want, "the answers are %q: %v", out, err)
	})
}
