//go:build identity

package identity

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"shunt/daemon/admin"
	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
	"shunt/l7"
	"shunt/test/harness"
)

// guardedPolicies has a port of each kind: STRICT, and captured for a rule on requests.
var guardedPolicies = security("PeerAuthentication", "mode", "web", "mtls: {mode: STRICT}, portLevelMtls: {8080: {mode: PERMISSIVE}}") + noAdmin +
	policy("no-thief", "action: DENY, rules: [{from: [{source: {principals: [cluster.local/ns/shop/sa/thief]}}]}]")

// besiege sends all that guardedPolicies deny, until the function that it returns is called. That fails the test if any was admitted.
func (w *world) besiege() (stop func()) {
	web := url("http", w.web.ip4, httpPort)
	loads := []*harness.Client{
		w.stranger.Bystander().Load(harness.Request{URL: url("tcp", w.web.ip4, greeterPort)}),
		w.stranger.Bystander().Load(harness.Request{URL: web + "/admin"}),
		w.stranger.Bystander().Load(harness.Request{URL: web + "/admin", Reuse: true}),
		w.thief.client().Load(harness.Request{URL: web, Reuse: true}),
		w.thief.client().Load(harness.Request{URL: url("tcp", webIP, greeterPort)}),
	}
	return func() {
		w.t.Helper()
		for _, c := range loads {
			c.Stop(failed, "403", "503")
		}
	}
}

// shop sends all kinds of traffic that guardedPolicies allow. Its stop fails the test if any request has failed.
func (w *world) shop() (stop func()) {
	loads := []*harness.Client{
		w.stranger.Bystander().Load(harness.Request{URL: url("http", w.web.ip4, httpPort)}),
		w.stranger.Bystander().Load(harness.Request{URL: url("http", w.web.ip4, httpPort), Reuse: true}),
	}
	for _, r := range []harness.Request{
		{URL: url("http", webIP, httpPort)}, {URL: url("http", webIP, httpPort), Reuse: true}, {URL: url("h2c", w.web.ip4, httpPort), Reuse: true},
		{URL: url("http", w.web.ip6, httpPort), Reuse: true}, {URL: url("tcp", w.web.ip4, greeterPort)},
	} {
		loads = append(loads, w.cart.client().Load(r))
	}
	return func() {
		w.t.Helper()
		for _, c := range loads {
			c.Stop(secret)
		}
	}
}

func TestATakeoverFailsNoRequest(t *testing.T) {
	w := startWorld(t, guardedPolicies)
	endSiege, stop, cart := w.besiege(), w.shop(), w.cart.client()
	for _, h := range []*host{w.b, w.a, w.b} {
		old := h.start()
		cart.Expect(url("http", webIP, httpPort), secret)
		old.Succeeds()
	}
	stop()
	endSiege()
}

func TestNothingDeniedIsAdmittedWhileADaemonIsAway(t *testing.T) {
	w := startWorld(t, guardedPolicies)
	endSiege, cart, stranger := w.besiege(), w.cart.client(), w.stranger.Bystander()
	greeters := []string{url("tcp", webIP, greeterPort), url("tcp", w.web.ip4, greeterPort)}
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		for _, h := range []*host{w.b, w.a} {
			h.daemon.End(signal)
			all := w.listen(func() {
				for _, to := range append(greeters, url("http", w.web.ip6, httpPort)) {
					cart.Expect(to, failed)
				}
			})
			if ours := all.With(w.cart.ip4, w.cart.ip6).With(w.web.ip4, w.web.ip6); len(ours) > 0 {
				harness.Must(t, ours.OnlyOn(l7.TunnelPort))
			}
			if h == w.b {
				stranger.Expect(url("http", w.web.ip4, httpPort), failed)
			}
			cart.Expect(url("http", w.open.ip4, httpPort), "open")
			h.start()
			for _, to := range greeters {
				cart.Await(to, secret)
			}
			stranger.Expect(url("http", w.web.ip4, httpPort), secret)
		}
	}
	endSiege()

	t.Log("Only the operator lifts it: by turning identity off, or by a cleanup.")
	plain := url("tcp", w.web.ip4, greeterPort)
	w.b.Start()
	stranger.Await(plain, secret)
	w.b.start()
	w.b.daemon.End(syscall.SIGTERM)
	stranger.Expect(plain, failed)
	harness.Eventually(t, func() error {
		output, code := w.b.Run(w.b.Program, "cleanup")
		return harness.Unless(code == 0, "%s", output)
	})
	stranger.Expect(plain, secret)
}

func TestAFailedTakeoverLeavesTheSentriesAsTheyWere(t *testing.T) {
	w := startWorld(t, guardedPolicies)
	cart, stranger := w.cart.client(), w.stranger.Bystander()
	// These show when a successor's programs are in force.
	w.b.TCP("extra", "10.3.0.1:8080")
	extra, local := filepath.Join(w.b.Dir, "extra.yaml"), w.b.Client()
	harness.Must(t, os.WriteFile(extra, []byte(harness.Service("extra", "10.96.0.9", "TCP", "10.3.0.1")+
		security("PeerAuthentication", "extra", "open", "mtls: {mode: STRICT}")), 0o644))
	notifier := w.b.StalledNotifier()
	for _, flags := range [][]string{w.b.flags, nil} {
		var endSiege func()
		harness.Eventually(t, func() error {
			// Only the last try counts: a successor with identity off that has taken over rightly lifts everything.
			endSiege = w.besiege()
			cmd := w.b.Daemon(slices.Concat(flags, []string{"--config", extra})...)
			cmd.Env = []string{"NOTIFY_SOCKET=" + notifier}
			successor := w.b.Spawn(cmd)
			local.Await("tcp://10.96.0.9", "extra")
			successor.End(syscall.SIGKILL)
			var status admin.Status
			harness.Eventually(t, func() (err error) {
				if status, err = w.b.TryStatus(); !w.b.daemon.Running() {
					return nil
				}
				return err
			})
			if status.PID == w.b.daemon.Pid {
				return nil
			}
			w.b.start()
			return errors.New("the successor had taken over before it was killed")
		})
		local.Await("tcp://10.96.0.9", failed)
		stranger.Await(url("http", w.open.ip4, httpPort), "open")
		stranger.Expect(url("http", w.web.ip4, httpPort), secret)
		cart.Expect(url("tcp", webIP, greeterPort), secret)
		endSiege()
	}
}

// certificates returns those of the two pods that shop uses.
func (w *world) certificates() (all []identity.Info) {
	for h, account := range map[*host]string{w.a: "cart", w.b: "web"} {
		var listed []identity.Info
		harness.Must(w.t, json.Unmarshal([]byte(h.Admin(admin.IdentitiesPath)), &listed))
		all = append(all, listed[slices.IndexFunc(listed, func(info identity.Info) bool { return info.Name == identitytest.Name(account) })])
	}
	return all
}

func TestRenewalAndRootRotationFailNoRequest(t *testing.T) {
	w := startWorld(t, guardedPolicies, "--identity-lifetime=30s")
	stop := w.shop()
	await := func(good func(identity.Info) bool) {
		t.Helper()
		harness.Eventually(t, func() error {
			all := w.certificates()
			return harness.Unless(good(all[0]) && good(all[1]), "the certificates are %+v", all)
		})
	}
	await(func(info identity.Info) bool { return info.State == identity.Valid })
	first := w.certificates()
	await(func(info identity.Info) bool { return info.Serial != first[0].Serial && info.Serial != first[1].Serial })

	rotate := func(ca identitytest.CA, roots int) {
		t.Helper()
		for _, h := range []*host{w.a, w.b} {
			ca.Write(t, h.ca)
			harness.Eventually(t, func() error {
				s := h.Status().Identity
				return harness.Unless(len(s.Roots) == roots, "got %+v", s)
			})
		}
	}
	next := identitytest.NewCA(t)
	rotate(w.ca.Trusting(next), 2)
	rotate(next.Trusting(w.ca), 2)
	await(func(info identity.Info) bool { return info.Root == next.Authority(t).Edition() })
	rotate(next, 1)
	w.cart.client().Expect(url("tcp", webIP, greeterPort), secret)
	stop()
	contains(t, w.stranger.connect(issue(t, w.ca, "cart", harness.Patience), w.web.ip4, w.web.ip4+":"+greeterPort), "refused: ")
}
