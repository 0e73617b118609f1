//go:build identity || canary

package kube

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"shunt/daemon/admin"
	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
	"shunt/test/kube/internal/app"
	"shunt/test/kube/internal/cluster"
)

const (
	caPath    = "/api/v1/namespaces/" + releaseNamespace + "/secrets/shunt-ca"
	rootsPath = "/api/v1/namespaces/" + releaseNamespace + "/configmaps/shunt-roots"
	asSigner  = "--as=system:serviceaccount:" + releaseNamespace + ":shunt-signer"
	asDaemon  = "--as=system:serviceaccount:" + releaseNamespace + ":shunt"
)

func signedName(account string) string { return "spiffe://cluster.local/ns/signed/sa/" + account }

// awaitIdentity waits until a node's daemon lists an identity in some way.
func awaitIdentity(t *testing.T, n *cluster.Node, account string, good func(identity.Info) bool) (info identity.Info) {
	t.Helper()
	eventually(t, func() error {
		all, err := ask[[]identity.Info](t, n, admin.IdentitiesPath)
		if i := slices.IndexFunc(all, func(info identity.Info) bool { return info.Name == signedName(account) }); i >= 0 {
			info = all[i]
		}
		return unless(info.Name != "" && good(info), "node %s has %+v, %v", n.Name, all, err)
	})
	return info
}

func validUnder(t *testing.T, ca identitytest.CA) func(identity.Info) bool {
	root := ca.Authority(t).Edition()
	return func(info identity.Info) bool { return info.State == identity.Valid && info.Root == root }
}

type bearer string

func (b bearer) RoundTrip(r *http.Request) (*http.Response, error) {
	r.Header.Set("Authorization", "Bearer "+string(b))
	return (&http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}).RoundTrip(r)
}

// askSigner returns "signed", or the reason why not.
func askSigner(t *testing.T, signer *cluster.Pod, token, account string) string {
	t.Helper()
	key, err := identity.NewKey()
	must(t, err)
	csr, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)
	must(t, err)
	encoded, err := json.Marshal(csr)
	must(t, err)
	body := fmt.Sprintf(`{"certificates": [{"name": %q, "csr": %s}]}`, signedName(account), encoded)
	text, err := app.Fetch(bearer(token), http.MethodPost, "https://"+net.JoinHostPort(signer.Addresses[0], "8443")+"/v1/certificates", strings.NewReader(body))
	if err != nil {
		return err.Error()
	}
	if strings.Contains(string(text), "BEGIN CERTIFICATE") {
		return "signed"
	}
	return string(text)
}

func awaitSigners(t *testing.T, count int) (pods []*cluster.Pod) {
	t.Helper()
	eventually(t, func() (err error) {
		all := get[corev1.PodList](t, "/api/v1/namespaces/"+releaseNamespace+"/pods?labelSelector=app.kubernetes.io/name=shunt-signer").Items
		pods, err = cluster.ReadyPods(releaseNamespace, "app.kubernetes.io/name=shunt-signer")
		return unless(len(pods) == count && len(all) == count, "%d of %d signers are ready, want %d: %v", len(pods), len(all), count, err)
	})
	return pods
}

func storeCA(t *testing.T, name string, ca identitytest.CA) {
	t.Helper()
	data, err := json.Marshal(ca)
	must(t, err)
	apply(t, "{apiVersion: v1, kind: Secret, metadata: {name: %s, namespace: %s}, data: %s}", name, releaseNamespace, data)
}

func turnIdentityOff(t *testing.T) {
	t.Helper()
	helm(t, "upgrade", chart, "--reuse-values", "--set=identity.enabled=false")
	awaitSigners(t, 0)
	kubectl(t, "-n", releaseNamespace, "delete", "--ignore-not-found", "secret/shunt-ca", "secret/own-ca", "configmap/shunt-roots")
}

func TestSigner(t *testing.T) {
	begin(t)
	t.Cleanup(func() { turnIdentityOff(t) })
	newNamespace(t, "signed", steered)
	for _, account := range []string{"web", "db", "late"} {
		apply(t, "{apiVersion: v1, kind: ServiceAccount, metadata: {name: %s, namespace: signed}}", account)
	}
	withAccount := func(n *cluster.Node, account string) podSpec {
		return podSpec{node: n, name: account, spec: "serviceAccountName: " + account + ", " + appContainers}
	}
	pods := start(t, "signed", withAccount(cluster.A, "web"), withAccount(cluster.B, "db"))
	web := pods[0]
	needIstioCRDs(t)
	apply(t, "{apiVersion: security.istio.io/v1, kind: PeerAuthentication, metadata: {name: all, namespace: signed}, spec: {mtls: {mode: PERMISSIVE}}}")

	t.Log("One value installs it, and running pods get their certificates.")
	helm(t, "upgrade", chart, "--reuse-values", "--set=identity.enabled=true,identity.lifetime=4m")
	signers := awaitSigners(t, 2)
	awaitShunt(t)
	made := identitytest.CA(get[corev1.Secret](t, caPath).Data)
	awaitIdentity(t, cluster.A, "web", validUnder(t, made))
	awaitIdentity(t, cluster.B, "db", validUnder(t, made))
	for _, n := range cluster.Nodes {
		if s := status(t, n).Identity; s.Counts[identity.Valid] != 1 || len(s.Troubled)+len(s.Nameless) > 0 {
			t.Errorf("node %s: %+v", n.Name, s)
		}
	}
	if roots := get[corev1.ConfigMap](t, rootsPath).Data; roots["ca.crt"] != string(made["ca.crt"]) || len(roots) != 2 {
		t.Errorf("the published roots are %v", roots)
	}

	t.Log("A node gets only its own pods' identities, and only a daemon gets any.")
	token := func(namespace, account string, flags ...string) string {
		return strings.TrimSpace(kubectl(t, append([]string{"create", "token", account, "-n", namespace}, flags...)...))
	}
	const forSigner, toPod = "--audience=shunt-signer", "--bound-object-kind=Pod"
	daemonOnA := "--bound-object-name=" + shuntPod(t, cluster.A).Name
	onA := token(releaseNamespace, "shunt", forSigner, toPod, daemonOnA)
	for i, c := range []struct{ token, account, want string }{
		{onA, "web", "signed"},
		{onA, "db", "the node a has no live pod with the service account signed/db"},
		{onA, "late", "no live pod"},
		{token(releaseNamespace, "shunt", toPod, daemonOnA), "web", "401"},
		{token(releaseNamespace, "shunt", forSigner), "web", "not bound to a pod"},
		{token(releaseNamespace, "shunt", forSigner, "--bound-object-kind=Node", "--bound-object-name=a"), "web", "not bound to a pod"},
		{token("signed", "web", forSigner, toPod, "--bound-object-name="+web.Name), "web", "may ask"},
	} {
		for _, signer := range signers {
			if got := askSigner(t, signer, c.token, c.account); !strings.Contains(got, c.want) {
				t.Errorf("case %d: got %q, want %q", i, got, c.want)
			}
		}
	}

	t.Log("Nobody can do more than it must, and a late replica cannot replace the CA.")
	second := `echo '{apiVersion: v1, kind: Secret, metadata: {name: %s}, data: {tls.key: b3RoZXI=}}' | kubectl -n ` + releaseNamespace + " " + asSigner
	for line, want := range map[string]string{
		"kubectl -n " + releaseNamespace + " get secret shunt-ca " + asDaemon:                              "Forbidden",
		"kubectl -n " + releaseNamespace + " label configmap shunt-roots a=b " + asDaemon:                  "Forbidden",
		"kubectl -n " + releaseNamespace + " get secret operator " + asSigner:                              "Forbidden",
		fmt.Sprintf(second, "another") + " create --validate=false -f -":                                   "Forbidden",
		fmt.Sprintf(second, "shunt-ca") + " apply --validate=false --server-side --field-manager=new -f -": "conflict",
	} {
		if _, err := cluster.Shell(line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}

	t.Log("With the signer away, new daemons serve with the old ones' certificates.")
	helm(t, "upgrade", chart, "--reuse-values", "--set=identity.signer.replicas=0")
	awaitSigners(t, 0)
	before, instance := awaitIdentity(t, cluster.A, "web", validUnder(t, made)), status(t, cluster.A).Instance
	helm(t, "upgrade", chart, "--reuse-values", "--set-string=podAnnotations.again=1")
	awaitShunt(t)
	must(t, unless(status(t, cluster.A).Instance != instance, "the daemon was not replaced"))
	awaitIdentity(t, cluster.A, "web", func(info identity.Info) bool {
		return info.Serial == before.Serial && (info.State == identity.Valid || info.State == identity.Overdue)
	})
	start(t, "signed", withAccount(cluster.A, "late"))
	awaitIdentity(t, cluster.A, "late", func(info identity.Info) bool { return info.State == identity.Missing })
	must(t, unless(metrics(t, cluster.A)[`shunt_identities{state="missing"}`] == 1, "no metric tells of it"))

	t.Log("The CA outlasts upgrades, and gives way to the operator's own.")
	helm(t, "upgrade", chart, "--reuse-values", "--set=identity.signer.replicas=2")
	awaitIdentity(t, cluster.A, "late", validUnder(t, made))
	db := "http://" + pods[1].Addresses[0] + ":8080"
	stop, err := web.StartLoad(app.Order{URL: db, Count: 1}, app.Order{URL: db, Count: 1, KeepAlive: true})
	must(t, err)
	own := identitytest.NewCA(t)
	storeCA(t, "own-ca", made.Trusting(own))
	helm(t, "upgrade", chart, "--reuse-values", "--set=identity.caSecret=own-ca")
	awaitRoots := func(count int) {
		t.Helper()
		for _, n := range cluster.Nodes {
			eventually(t, func() error {
				s := status(t, n).Identity
				return unless(len(s.Roots) == count && s.Counts[identity.Missing] == 0, "node %s: %+v", n.Name, s)
			})
		}
	}
	awaitRoots(2)
	storeCA(t, "own-ca", own.Trusting(made))
	awaitIdentity(t, cluster.A, "web", validUnder(t, own))
	awaitIdentity(t, cluster.A, "late", validUnder(t, own))
	awaitIdentity(t, cluster.B, "db", validUnder(t, own))
	storeCA(t, "own-ca", own)
	awaitRoots(1)
	if tally := stop(); !slices.Equal(tally.Outcomes(), []string{"db"}) {
		t.Errorf("through the rotation: %v", tally)
	}
}
