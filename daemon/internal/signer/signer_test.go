package signer

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"golang.org/x/time/rate"

	"shunt/daemon/internal/kubeapi"
	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
	"shunt/test/harness"
)

var nodes = flag.Int("nodes", 8, "nodes that ask the signer at once")

func tokenOn(node string) string { return "mesh:shunt," + audience + ",daemon," + node }

// start runs a replica until the test ends, and returns its address.
func start(t *testing.T, api *fakeAPI) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Must(t, err)
	ctx, stop := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() {
		ended <- Serve(ctx, listener, Options{
			Config: api.config, TrustDomain: identitytest.Domain, Lifetime: time.Hour, Log: slog.New(slog.DiscardHandler),
			Namespace: "mesh", DaemonAccount: "shunt", Secret: "ca", Roots: "roots", CreateCA: true,
		})
	}()
	t.Cleanup(func() {
		stop()
		harness.Must(t, <-ended)
	})
	return listener.Addr().String()
}

func newClient(t *testing.T, api *fakeAPI, address, token string) *Client {
	c := &Client{Address: address, TokenFile: filepath.Join(t.TempDir(), "token"), Namespace: "mesh", Roots: "roots"}
	harness.Must(t, os.WriteFile(c.TokenFile, []byte(token+"\n"), 0o600))
	var err error
	c.API, err = kubeapi.New(api.config)
	harness.Must(t, err)
	return c
}

func (a *fakeAPI) setCA(ca identitytest.CA) {
	text, _ := json.Marshal(secret{Data: ca})
	a.locked(func() { a.put("secrets", text) })
}

// ready starts a signer with a CA, and waits until it serves.
func ready(t *testing.T) (api *fakeAPI, address string, ca identitytest.CA, roots *x509bundle.Bundle) {
	t.Parallel()
	api, ca = newFakeAPI(t), identitytest.NewCA(t)
	api.setCA(ca)
	address, roots = start(t, api), x509bundle.FromX509Authorities(identitytest.Domain, ca.Authority(t).Roots)
	harness.Eventually(t, func() error {
		conn, err := tls.Dial("tcp", address, transportFor(roots).TLSClientConfig)
		if err == nil {
			_ = conn.Close()
		}
		return err
	})
	return api, address, ca, roots
}

func idsOf(accounts ...string) (ids []spiffeid.ID) {
	for _, account := range accounts {
		ids = append(ids, spiffeid.RequireFromString(identitytest.Name(account)))
	}
	return ids
}

func expect(t *testing.T, what string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v, want %q", what, err, want)
	}
}

func TestANodeGetsOnlyItsLivePodsIdentities(t *testing.T) {
	api, address, _, roots := ready(t)
	api.addPod("a", "running", "Running", "")
	api.addPod("a", "starting", "Pending", "")
	api.addPod("a", "leaving", "Running", `, "deletionTimestamp": "2030-01-01T00:00:00Z"`)
	api.addPod("a", "done", "Succeeded", "")
	api.addPod("a", "failed", "Failed", "")
	api.addPod("a", "static", "Running", `, "annotations": {"kubernetes.io/config.mirror": ""}`)
	api.addPod("b", "elsewhere", "Running", "")
	api.locked(func() { api.fresh["spec.nodeName=a"] = []string{podText("a", "shop", "newest", "Pending", "")} })
	const absent, form = "the node a has no live pod", "only names of the form"
	var ids []spiffeid.ID
	var wants []string
	for name, want := range map[string]string{
		"cluster.local/ns/shop/sa/running": "", "cluster.local/ns/shop/sa/starting": "", "cluster.local/ns/shop/sa/leaving": "", "cluster.local/ns/shop/sa/newest": "",
		"cluster.local/ns/shop/sa/done": absent, "cluster.local/ns/shop/sa/failed": absent, "cluster.local/ns/shop/sa/static": absent,
		"cluster.local/ns/shop/sa/elsewhere": absent, "cluster.local/ns/bank/sa/running": absent,
		"other.domain/ns/shop/sa/running": form, "cluster.local/ns/shop/sa/running/more": form, "cluster.local/shunt/signer": form, "cluster.local": form,
	} {
		ids, wants = append(ids, spiffeid.RequireFromString("spiffe://"+name)), append(wants, want)
	}
	for i, issued := range newClient(t, api, address, tokenOn("a")).Issue(t.Context(), roots, ids) {
		expect(t, ids[i].String(), issued.Err, wants[i])
	}
}

func TestOnlyADaemonsBoundTokenCounts(t *testing.T) {
	api, address, _, roots := ready(t)
	api.addPod("a", "web", "Running", "")
	api.locked(func() {
		api.cached["metadata.name=daemon"] = []string{podText("a", "mesh", "shunt", "Running", `, "uid": "daemon"`)}
		api.cached["metadata.name=replaced"] = []string{podText("a", "mesh", "shunt", "Running", `, "uid": "namesake"`)}
	})
	for token, want := range map[string]string{
		tokenOn("a"): "", tokenOn(""): "", tokenOn("b"): "the node b has no live pod", "": "401 Unauthorized: the request has no token", "forged": "401",
		"mesh:shunt,api,daemon,a": "not for the audience", "mesh:other,shunt-signer,daemon,a": "403", "shop:shunt,shunt-signer,daemon,a": "403",
		"mesh:shunt,shunt-signer,,a": "not bound to a pod", "mesh:shunt,shunt-signer,replaced,": "on no node",
	} {
		expect(t, token, newClient(t, api, address, token).Issue(t.Context(), roots, idsOf("web"))[0].Err, want)
	}
}

func TestOnlyTheKeyOfARequestCounts(t *testing.T) {
	api, address, _, roots := ready(t)
	api.addPod("a", "web", "Running", "")
	key, err := identity.NewKey()
	harness.Must(t, err)
	greedy := &x509.CertificateRequest{
		Subject: pkix.Name{CommonName: "admin"}, DNSNames: []string{"bank.example"}, URIs: []*url.URL{idsOf("db")[0].URL()},
		// basicConstraints CA:TRUE
		ExtraExtensions: []pkix.Extension{{Id: []int{2, 5, 29, 19}, Value: []byte{0x30, 3, 1, 1, 0xff}}},
	}
	csr, err := x509.CreateCertificateRequest(rand.Reader, greedy, key)
	harness.Must(t, err)
	unsigned := append([]byte(nil), csr...)
	unsigned[len(unsigned)-1]++
	_, otherKind, _ := ed25519.GenerateKey(nil)
	other, err := x509.CreateCertificateRequest(rand.Reader, greedy, otherKind)
	harness.Must(t, err)

	web, client := identitytest.Name("web"), newClient(t, api, address, tokenOn("a"))
	got, err := client.call(t.Context(), roots, request{[]wish{{web, csr}, {web, unsigned}, {web, other}, {web, nil}}})
	harness.Must(t, err)
	chain, err := identity.ParseCertificates([]byte(got.Certificates[0].Chain))
	harness.Must(t, err)
	if c := chain[0]; c.IsCA || c.Subject.String() != "" || c.DNSNames != nil || fmt.Sprint(c.URIs) != "["+web+"]" || !key.PublicKey.Equal(c.PublicKey) {
		t.Errorf("got %+v", c)
	}
	for i, want := range []string{"not signed by its key", "P-256", "cannot be read"} {
		if g := got.Certificates[i+1]; g.Chain != "" || !strings.Contains(g.Error, want) {
			t.Errorf("got %+v, want %q", g, want)
		}
	}
	_, err = client.call(t.Context(), roots, request{make([]wish, identity.MaxBatch+1)})
	expect(t, "too many", err, "names at most")
	_, err = client.call(t.Context(), roots, request{[]wish{{web, make([]byte, maxRequest*3/4)}}})
	expect(t, "too large", err, "too large")
}

func TestTheTokenGoesOnlyToTheSigner(t *testing.T) {
	api, _, ca, roots := ready(t)
	for want, issued := range map[string]identity.Issued{
		"should be spiffe://cluster.local/shunt/signer": ca.Authority(t).Issue(idsOf("shunt-signer")[0], time.Hour),
		"unknown authority":                             identitytest.NewCA(t).Authority(t).Issue(ownName(identitytest.Domain), time.Hour),
	} {
		impostor := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the impostor has the token") }))
		impostor.TLS, impostor.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{*issued.ForTLS()}}, slog.NewLogLogger(slog.DiscardHandler, 0)
		impostor.StartTLS()
		expect(t, "an impostor", newClient(t, api, impostor.Listener.Addr().String(), tokenOn("a")).Issue(t.Context(), roots, idsOf("web"))[0].Err, want)
		impostor.Close()
	}
}

func TestOneNodeHasItsShare(t *testing.T) {
	s := &server{shares: map[string]*rate.Limiter{}}
	synctest.Test(t, func(t *testing.T) {
		for range nodeBurst {
			s.allow("a")
		}
		if s.forgetIdleNodes(); s.allow("a") || !s.allow("b") {
			t.Error("want a refused, and b not")
		}
		time.Sleep(time.Minute)
		if s.forgetIdleNodes(); len(s.shares) > 0 {
			t.Errorf("it still knows %v", s.shares)
		}
	})
}

func TestReplicasMakeOneCAAndNodesFollowItsRotation(t *testing.T) {
	t.Parallel()
	api := newFakeAPI(t)
	api.addPod("a", "web", "Running", "")
	var stores []*identity.Store
	for range 3 {
		stores = append(stores, identitytest.Run(t, newClient(t, api, start(t, api), tokenOn("a")), "web"))
		stores[len(stores)-1].FetchAhead(true)
	}
	await := func(signer identitytest.CA, roots int) {
		t.Helper()
		for _, store := range stores {
			harness.Eventually(t, func() error {
				info, sum := store.List()[0], store.Summary()
				return harness.Unless(info.State == identity.Valid && info.Root == signer.Authority(t).Edition() && len(sum.Roots) == roots, "got %+v, %+v", info, sum)
			})
		}
	}
	var made secret
	harness.Eventually(t, func() (err error) {
		api.locked(func() { err = json.Unmarshal(api.objects["secrets"], &made) })
		return err
	})
	old, next := identitytest.CA(made.Data), identitytest.NewCA(t)
	await(old, 1)
	api.locked(func() {
		if text := string(api.objects["configmaps"]); strings.Contains(text, "PRIVATE") {
			t.Errorf("the ConfigMap is %s", text)
		}
	})
	api.setCA(next.Trusting(old))
	await(next, 2)
}

// With -nodes 500 -v this measures the signer, its clients and the stand-in together.
func TestAllNodesAskAtOnce(t *testing.T) {
	const accountsEach = 30
	api, address, _, roots := ready(t)
	var accounts []string
	for i := range accountsEach {
		accounts = append(accounts, fmt.Sprint("a", i))
	}
	var clients []*Client
	for n := range *nodes {
		for _, account := range accounts {
			api.addPod(fmt.Sprint(n), account, "Running", "")
		}
		clients = append(clients, newClient(t, api, address, tokenOn(fmt.Sprint(n))))
	}
	began := time.Now()
	var asking sync.WaitGroup
	var attempts atomic.Int64
	for _, client := range clients {
		asking.Go(func() {
			err := errors.New("never asked")
			for try := 0; err != nil && try < 20; try++ {
				if attempts.Add(1); try > 0 {
					time.Sleep(min(time.Second<<try, longestPause) / 4)
				}
				err = client.Issue(t.Context(), roots, idsOf(accounts...))[accountsEach-1].Err
			}
			expect(t, "a node", err, "")
		})
	}
	asking.Wait()
	t.Logf("%d nodes got %d certificates each in %v, with %d attempts", *nodes, accountsEach, time.Since(began), attempts.Load())
	api.locked(func() {
		if api.calls > 2*int(attempts.Load()) {
			t.Errorf("the API server had %d calls, want two for each attempt at most", api.calls)
		}
	})
}

func TestABusySignerFinishesWhatItHasBegun(t *testing.T) {
	api, address, _, roots := ready(t)
	api.addPod("a", "web", "Running", "")
	client, results := newClient(t, api, address, tokenOn("a")), make(chan error, maxGrants+1)
	api.slow.Lock()
	for range cap(results) {
		go func() { results <- client.Issue(t.Context(), roots, idsOf("web"))[0].Err }()
	}
	expect(t, "the one with no turn", <-results, "too busy")
	api.slow.Unlock()
	for range maxGrants {
		expect(t, "one that had begun", <-results, "")
	}
}
