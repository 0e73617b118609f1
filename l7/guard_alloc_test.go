//go:build !race

package l7_test

import (
	"bytes"
	"testing"

	"shunt/l7/internal/token/tokentest"
)

// A Gateway allocates for its forwarding headers, so this compares one that has policies with one that has none.
func TestNoAllocationsForTokensAndPolicies(t *testing.T) {
	backend := script(t, func(s *socket) {
		answer, buffer := []byte(emptyOK), make([]byte, 4096)
		for _, err := s.Read(buffer); err == nil; _, err = s.Read(buffer) {
			_, _ = s.Write(answer)
		}
	})
	key := tokentest.NewKey(t, "k")
	request := []byte(head("GET", "/orders/7?q=1", "X-Team: blue", "Authorization: Bearer "+key.Sign(`{"iss": "login", "sub": "ann", "scope": "read write"}`)))
	allocations := func(policies string) float64 {
		s, buffer := start(t, service("HTTP", backend)+gateway(guardedPort)+policies, withIdentity, func(w *world) { w.unrecorded = true }).dial(), make([]byte, 4096)
		return testing.AllocsPerRun(500, func() {
			_, _ = s.Write(request)
			if n, err := s.Read(buffer); !bytes.HasPrefix(buffer[:n], []byte("HTTP/1.1 200")) {
				t.Fatalf("got %q, error %v", buffer[:n], err)
			}
		})
	}
	equal(t, "the count of allocations", allocations(inlineKeys(key, "outputClaimToHeaders: [{header: x-user, claim: sub}]")+
		authorization("deny", "action: DENY, rules: [{to: [{operation: {paths: ['/admin/{**}']}}, {operation: {hosts: [old.test]}}, {operation: {methods: [PUT]}}]}]")+
		authorization("log", "action: AUDIT, rules: [{}]")+
		authorization("allow", `rules: [{from: [{source: {requestPrincipals: ['login/*'], ipBlocks: [127.0.0.0/8], notNamespaces: [lab]}}], to: [{operation: {paths: ['/orders/{*}']}}],
  when: [{key: 'request.auth.claims[scope]', values: [read]}, {key: 'request.headers[x-team]', notValues: [red]}]}]`)), allocations(""))
}
