// Package identitytest makes CAs and Stores for tests.
package identitytest

import (
	"context"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/config/model"
	"shunt/internal/identity"
)

// Domain is the trust domain of all that is made here.
var Domain = spiffeid.RequireTrustDomainFromString(model.DefaultTrustDomain)

// CA is the files of one, by name.
type CA map[string][]byte

// NewCA returns a root that trusts only itself.
func NewCA(t testing.TB) CA {
	t.Helper()
	files, err := identity.NewAuthority(Domain)
	if err != nil {
		t.Fatal(err)
	}
	return files
}

// Trusting returns the CA with the roots of others beside its own.
func (ca CA) Trusting(others ...CA) CA {
	both := maps.Clone(ca)
	for _, other := range others {
		both[identity.RootsFile] = slices.Concat(both[identity.RootsFile], other[identity.RootsFile])
	}
	return both
}

// Authority loads it.
func (ca CA) Authority(t testing.TB) *identity.Authority {
	t.Helper()
	authority, err := identity.LoadAuthority(Domain, ca)
	if err != nil {
		t.Fatal(err)
	}
	return authority
}

// Write puts the files in a folder, one after another and in place, and returns the folder.
func (ca CA) Write(t testing.TB, dir string) string {
	t.Helper()
	if err := os.MkdirAll(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	for name, text := range ca {
		if err := os.WriteFile(filepath.Join(dir, name), text, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// Name returns the identity of a service account in the namespace "shop".
func Name(account string) string {
	return model.Caller{Namespace: "shop", ServiceAccount: account}.Identity(Domain.Name())
}

// Run runs a Store until the test ends, with a workload for each of some service accounts in the namespace "shop".
func Run(t testing.TB, source identity.Source, accounts ...string) *identity.Store {
	t.Helper()
	store := identity.NewStore(Domain, source, slog.New(slog.DiscardHandler))
	for _, account := range accounts {
		if _, err := store.Hold("shop", account, true); err != nil {
			t.Fatal(err)
		}
	}
	var running sync.WaitGroup
	ctx, stop := context.WithCancel(context.Background())
	running.Go(func() { store.Run(ctx) })
	t.Cleanup(func() {
		stop()
		running.Wait()
	})
	return store
}
