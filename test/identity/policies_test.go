//go:build identity

package identity

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"shunt/internal/inspect"
	"shunt/test/harness"
)

func denyFrom(p *pod, more string) string {
	return policy("by-address", "action: DENY, rules: [{from: [{source: {ipBlocks: ["+p.ip4+", '"+p.ip6+"']}}]"+more+"}]")
}

func TestRulesOnAddressesStayInTheKernel(t *testing.T) {
	w := startWorld(t, "")
	web, web6, opaque := url("http", w.web.ip4, httpPort), url("http", w.web.ip6, httpPort), url("http", w.web.ip4, opaquePort)
	cart, thief, thief6, otherPort := w.cart.client(), w.thief.client(), w.thief.client(), w.thief.client()
	kept := map[*harness.Client]string{cart: web, thief: web, thief6: web6, otherPort: opaque}
	for c, to := range kept {
		once(t, c, to, secret)
	}
	// The server's own call to the thief has the same addresses as one that is denied.
	w.thief.HTTP("thief", ":"+httpPort)
	outgoing := w.web.client()
	once(t, outgoing, url("http", w.thief.ip4, httpPort), "thief")
	watch := w.b.Spawn(exec.Command(w.b.Program, "watch"))

	w.enforce(denyFrom(w.thief, `, to: [{operation: {ports: ["8080"]}}]`))
	once(t, thief, web, failed)
	once(t, thief6, web6, failed)
	once(t, cart, web, secret)
	once(t, otherPort, opaque, secret)
	once(t, outgoing, url("http", w.thief.ip4, httpPort), "thief")
	w.b.awaitRecord("policy=shop/by-address", "was closed")

	harness.Eventually(t, func() error {
		thief.Expect(web, failed)
		return harness.Unless(strings.Contains(watch.Output(), "shop/by-address"), "watch shows %s", watch.Output())
	})
	w.b.awaitRecord("policy=shop/by-address", "was refused", "source="+w.thief.ip4, "dialled="+w.web.ip4+":8080")
	w.b.awaitDenials("by-address")
	if _, access := w.thief.explain(web); access.Allowed || access.Plane != inspect.Kernel || access.Policy != "shop/by-address" {
		t.Errorf("explain says %+v", access)
	}

	t.Log("No daemon takes part.")
	w.a.daemon.End(syscall.SIGKILL)
	w.b.daemon.End(syscall.SIGKILL)
	if r := cart.Expect(web, secret); r.Direct != 4 {
		t.Errorf("got %+v", r)
	}
	thief.Expect(web, failed)
}

func TestConnectionsOlderThanTheSentryAreClosed(t *testing.T) {
	w := newWorld(t)
	w.write(policyFile, strict)
	off := w.b.Start()
	w.web.serve(secret)
	web, stranger := url("http", w.web.ip4, httpPort), w.stranger.Bystander()
	once(t, stranger, web, secret)
	if output, _ := w.b.Run("ls", w.b.RunDir+"/bpf"); strings.Contains(output, "inbound") {
		t.Errorf("with identity off, the pins are %s", output)
	}
	w.b.start()
	off.Succeeds()
	once(t, stranger, web, failed)
}

func TestAPolicyChangeHoldsFromTheNextRequest(t *testing.T) {
	w := startWorld(t, mode("PERMISSIVE"))
	web, opaque := url("http", w.web.ip4, httpPort), url("http", webIP, opaquePort)
	cart, thief, cartTCP, thiefTCP, stranger := w.cart.client(), w.thief.client(), w.cart.client(), w.thief.client(), w.stranger.Bystander()
	for c, to := range map[*harness.Client]string{cart: web, thief: web, cartTCP: opaque, thiefTCP: opaque, stranger: web} {
		once(t, c, to, secret)
	}

	t.Log("A policy that only reports closes nothing.")
	w.enforce(mode("PERMISSIVE") + policy("audit", "action: AUDIT, rules: [{to: [{operation: {paths: [/admin]}}]}]"))
	once(t, stranger, web, secret)

	t.Log("A connection that the kernel admitted cannot go round a rule on requests.")
	w.enforce(mode("PERMISSIVE") + noAdmin)
	once(t, stranger, web+"/admin", failed)
	once(t, stranger, web+"/admin", "403")
	once(t, stranger, web, secret)
	// One in a tunnel may have been a relay until now.
	if r := cart.Send(harness.Request{URL: web + "/admin", Reuse: true}); !r.Only("403") && !r.Only(failed) {
		t.Errorf("got %+v", r)
	}

	t.Log("The daemon's own connections are judged by it, and not closed with the kernel's.")
	w.enforce(mode("PERMISSIVE") + noAdmin + policy("no-root", `action: DENY, rules: [{to: [{operation: {ports: ["8080"], paths: [/root]}}]}]`))
	once(t, stranger, web+"/root", "403")
	once(t, stranger, web, secret)

	w.enforce(strict + onlyCart)
	awaitCut(t, thiefTCP, opaque)
	once(t, cartTCP, opaque, secret)
	for _, c := range []*harness.Client{thief, stranger} {
		if r := c.Send(harness.Request{URL: web, Reuse: true}); !r.Only("403") && !r.Only(failed) {
			t.Errorf("got %+v", r)
		}
	}
	cart.Expect(web, secret)
}
