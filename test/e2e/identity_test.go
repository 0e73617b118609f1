package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
	"shunt/test/harness"
)

func awaitIdentity(t *testing.T, n *harness.Node, account string, state identity.State) (info identity.Info) {
	t.Helper()
	harness.Eventually(t, func() error {
		var all []identity.Info
		harness.Must(t, json.Unmarshal([]byte(n.Admin("/v1/identities")), &all))
		if i := slices.IndexFunc(all, func(info identity.Info) bool { return info.Name == identitytest.Name(account) }); i >= 0 {
			info = all[i]
		}
		return harness.Unless(info.State == state, "want %s %s, got %+v", account, state, all)
	})
	return info
}

func TestWorkloadsHaveCertificatesAcrossATakeover(t *testing.T) {
	n := shop(t)
	dir := identitytest.NewCA(t).Write(t, filepath.Join(n.Dir, "ca"))
	flags := []string{"--identity=ca", "--identity-dir", dir}
	n.Cgroup("db")
	n.Write("db.yaml", "{apiVersion: shunt/v1, kind: Workload, metadata: {name: db}, spec: {namespace: shop, serviceAccount: db, cgroup: db}}")
	first := n.Start(flags...)
	n.Client("--namespace=shop", "--service-account=web").Expect(harness.Web, "v1")
	awaitIdentity(t, n, "web", identity.Unused)
	awaitIdentity(t, n, "db", identity.Unused)

	n.Apply("mutual.yaml", "{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: all, namespace: shop}, spec: {mtls: {mode: PERMISSIVE}}}")
	web := awaitIdentity(t, n, "web", identity.Valid)
	awaitIdentity(t, n, "db", identity.Valid)
	n.AwaitMetric(fmt.Sprintf("shunt_identity_root_certificates{root=%q}", web.Root), harness.Is(2))
	if table := n.Shunt("get", "identities", "sa/web"); !regexp.MustCompile(`shop/sa/web +1 +in 2[34]h.* valid$`).MatchString(table) {
		t.Errorf("got\n%s", table)
	}

	// The successor cannot sign.
	harness.Must(t, os.Remove(filepath.Join(dir, identity.KeyFile)))
	n.Start(flags...)
	first.Succeeds()
	if after := awaitIdentity(t, n, "web", identity.Valid); after.Serial != web.Serial {
		t.Errorf("got %+v, want %+v", after, web)
	}
	n.Client("--namespace=shop", "--service-account=late").Expect(harness.Web, "v1")
	awaitIdentity(t, n, "late", identity.Missing)
	n.AwaitMetric(`shunt_identities{state="missing"}`, harness.Is(1))
	n.AwaitMetric("shunt_identity_roots_stale", harness.Is(1))
	if status := n.Shunt("status"); !strings.Contains(status, "tls.key is missing") || !strings.Contains(status, "sa/late") {
		t.Errorf("got\n%s", status)
	}
	if found, code := n.Run("grep", "-rlD", "skip", "--exclude-dir=bpf", "-e", "PRIVATE KEY", "-e", `"key"`, n.RunDir); code != 1 {
		t.Errorf("keys are in the run folder: %s", found)
	}

	// One with identity off takes over too, and holds no keys.
	last := n.Start()
	if status := n.Status(); status.Identity != nil || slices.ContainsFunc(last.Descriptors(), func(target string) bool { return strings.Contains(target, "certificates") }) {
		t.Errorf("got %+v, and the descriptors %v", status.Identity, last.Descriptors())
	}
	if output, code := n.Run(n.Program, "get", "identities"); code != 1 || !strings.Contains(output, "identity is off") {
		t.Errorf("got %d: %s", code, output)
	}
}

func TestWrongIdentitySettings(t *testing.T) {
	n := shop(t)
	for want, args := range map[string][]string{
		"give another --identity-dir": {"run", n.Rules, "--identity=ca", "--identity-dir=missing"},
		"identity.enabled=true":       {"run", n.Rules, "--identity=signer"},
		"such as cluster.local":       {"run", n.Rules, "--trust-domain=spiffe://a"},
		"no SPIFFE name":              {"exec", "--namespace=shop/sa/db", "--service-account=x", "true"},
	} {
		if output, code := n.Run(n.Program, args...); code == 0 || !strings.Contains(output, want) {
			t.Errorf("%v: got %d: %s", args, code, output)
		}
	}
}
