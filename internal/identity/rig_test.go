package identity_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
)

var web, db = identitytest.Name("web"), identitytest.Name("db")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want an error with %q", err, want)
	}
}

// pass lets the bubble's time go by, and the stores do what falls due.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func inFiles(t *testing.T, ca identitytest.CA, lifetime time.Duration) *identity.CAFiles {
	return &identity.CAFiles{Domain: identitytest.Domain, Dir: ca.Write(t, t.TempDir()), Lifetime: lifetime}
}

// remote is a source that takes a while to answer, and can be away.
type remote struct {
	*identity.Authority
	lifetime, delay time.Duration
	spread          time.Duration
	editions        chan string
	away            atomic.Bool
	calls           atomic.Int64
}

func (r *remote) Follow(ctx context.Context, report func(identity.Trust, error)) {
	for edition := r.Edition(); ; {
		report(identity.Trust{Roots: r.Roots, Edition: edition, Spread: r.spread}, nil)
		select {
		case edition = <-r.editions:
		case <-ctx.Done():
			return
		}
	}
}

func (r *remote) Issue(_ context.Context, _ *x509bundle.Bundle, ids []spiffeid.ID) (results []identity.Issued) {
	r.calls.Add(1)
	time.Sleep(r.delay)
	for _, id := range ids {
		if r.away.Load() {
			results = append(results, identity.Issued{Err: errors.New("the signer is away")})
		} else {
			results = append(results, r.Authority.Issue(id, r.lifetime))
		}
	}
	return results
}

func newRemote(t *testing.T, ca identitytest.CA) *remote {
	return &remote{Authority: ca.Authority(t), lifetime: 24 * time.Hour}
}

func infoOf(t *testing.T, s *identity.Store, name string) identity.Info {
	t.Helper()
	for _, info := range s.List() {
		if info.Name == name {
			return info
		}
	}
	t.Fatalf("%s is not among %+v", name, s.List())
	return identity.Info{}
}

func expectState(t *testing.T, s *identity.Store, name string, want identity.State) identity.Info {
	t.Helper()
	info := infoOf(t, s, name)
	if info.State != want {
		t.Fatalf("at %v: got %+v, want it %s", time.Now(), info, want)
	}
	return info
}

// exchange sends a byte over TLS on TCP, and back. It returns what the server saw, and the errors of both ends.
func exchange(t *testing.T, client, server *tls.Config) (state tls.ConnectionState, err error) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	near, err := net.Dial("tcp", listener.Addr().String())
	must(t, err)
	far, err := listener.Accept()
	must(t, err)
	served := make(chan error)
	go func() {
		conn := tls.Server(far, server)
		_, err := io.CopyN(conn, conn, 1)
		state = conn.ConnectionState()
		_ = far.Close()
		served <- err
	}()
	conn := tls.Client(near, client)
	if _, err = conn.Write([]byte{1}); err == nil {
		_, err = conn.Read(make([]byte, 1))
	}
	_ = near.Close()
	err = errors.Join(err, <-served)
	return state, err
}

// call connects from web in one store to db in another. A bubble's clock stands still during that, so the waiting is done first.
func call(t *testing.T, from, to *identity.Store) error {
	t.Helper()
	_, clientErr := from.Certificate(t.Context(), web)
	_, serverErr := to.Certificate(t.Context(), db)
	if err := errors.Join(clientErr, serverErr); err != nil {
		return err
	}
	state, err := exchange(t, from.ClientConfig(web, db), to.ServerConfig(db))
	if err != nil {
		return err
	}
	if peer, _, err := to.Verify(state.PeerCertificates); peer != web {
		t.Fatalf("the server sees %q, %v", peer, err)
	}
	return nil
}
