package identity_test

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
)

// pair is two nodes that call each other.
type pair struct {
	t      *testing.T
	dirs   [2]string
	stores [2]*identity.Store
}

func newPair(t *testing.T, ca identitytest.CA, lifetime time.Duration) *pair {
	p := &pair{t: t}
	for i := range p.stores {
		source := inFiles(t, ca, lifetime)
		p.dirs[i], p.stores[i] = source.Dir, identitytest.Run(t, source, "web", "db")
	}
	return p
}

// callFor fails the test unless every call succeeds, both ways, for a time.
func (p *pair) callFor(d time.Duration) {
	p.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); pass(500 * time.Millisecond) {
		must(p.t, call(p.t, p.stores[0], p.stores[1]))
		must(p.t, call(p.t, p.stores[1], p.stores[0]))
	}
}

// step gives the nodes new files, one well after the other.
func (p *pair) step(ca identitytest.CA) {
	p.t.Helper()
	for _, dir := range p.dirs {
		ca.Write(p.t, dir)
		p.callFor(3 * time.Second)
	}
}

func TestRenewalFailsNoConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPair(t, identitytest.NewCA(t), 6*time.Second)
		if p.callFor(15 * time.Second); p.stores[0].Summary().Issues < 8 {
			t.Errorf("got %+v, want several renewals", p.stores[0].Summary())
		}
	})
}

func TestRootRotationFailsNoConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old, next := identitytest.NewCA(t), identitytest.NewCA(t)
		p := newPair(t, old, 24*time.Hour)
		p.callFor(time.Second)
		straggler := identitytest.Run(t, newRemote(t, old.Trusting(next)), "web")
		inUse := func(want ...int) {
			t.Helper()
			for _, store := range p.stores {
				var got []int
				for _, root := range store.Summary().Roots {
					got = append(got, root.Certificates)
				}
				if !slices.Equal(got, want) {
					t.Fatalf("the roots have %v certificates, want %v", got, want)
				}
			}
		}

		p.step(old.Trusting(next))
		inUse(2, 0)
		p.step(next.Trusting(old))
		inUse(2, 0) // The new root is now the first.
		must(t, call(t, straggler, p.stores[0]))
		lasting, err := straggler.Certificate(t.Context(), web)
		must(t, err)
		_, changed := p.stores[0].Roots()

		p.step(next)
		inUse(2)
		fails(t, call(t, straggler, p.stores[0]), "unknown authority")
		<-changed
		_, _, err = p.stores[0].Verify([]*x509.Certificate{lasting.Leaf})
		fails(t, err, "unknown authority")
	})
}

func TestBrokenFilesLeaveTheLastCAInForce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca, other := identitytest.NewCA(t), identitytest.NewCA(t)
		with := func(name string, text []byte) identitytest.CA {
			files := maps.Clone(ca)
			files[name] = text
			return files
		}
		both := other.Trusting(ca)["ca.crt"]
		leaf := leafFiles(t, ca, "web", time.Hour)
		leaf["ca.crt"] = ca["ca.crt"]
		p := newPair(t, ca, 6*time.Second)
		p.callFor(time.Second)
		for want, files := range map[string]identitytest.CA{
			"ca.crt: a certificate is cut short":  with("ca.crt", both[:len(both)-40]),
			"ca.crt is missing or empty":          with("ca.crt", nil),
			"only certificates belong here":       with("ca.crt", slices.Concat(ca["ca.crt"], ca["tls.key"])),
			"does not match":                      with("tls.key", other["tls.key"]),
			"is not valid by the roots in ca.crt": with("ca.crt", other["ca.crt"]),
			"tls.crt is not a CA's":               leaf,
		} {
			files.Write(t, p.dirs[0])
			p.callFor(3 * time.Second)
			if got := p.stores[0].Summary().Problem; !strings.Contains(got, want) {
				t.Errorf("got the problem %q, want %q", got, want)
			}
		}
		ca.Write(t, p.dirs[0])
		if pass(3 * time.Second); p.stores[0].Summary().Problem != "" {
			t.Errorf("the problem stays: %+v", p.stores[0].Summary())
		}
	})
}

// intermediate returns a CA below a root, with an RSA key, in the files of istiod's Secret.
func intermediate(t *testing.T, root identitytest.CA, life time.Duration) identitytest.CA {
	parent, err := tls.X509KeyPair(root["tls.crt"], root["tls.key"])
	must(t, err)
	key, err := rsa.GenerateKey(rand.Reader, 1024)
	must(t, err)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		Subject: pkix.Name{CommonName: "below"}, NotBefore: time.Now(), NotAfter: time.Now().Add(life),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}, parent.Leaf, key.Public(), parent.PrivateKey.(crypto.Signer))
	must(t, err)
	cert := identity.EncodeCertificates(&x509.Certificate{Raw: der})
	return identitytest.CA{
		"ca-cert.pem": cert, "cert-chain.pem": slices.Concat(cert, root["tls.crt"]), "root-cert.pem": root["ca.crt"],
		"ca-key.pem": pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}),
	}
}

func TestAnIntermediateCAInIstiosFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root, end := identitytest.NewCA(t), time.Now().Add(time.Minute)
		a := identitytest.Run(t, inFiles(t, intermediate(t, root, time.Minute), time.Hour), "web")
		b := identitytest.Run(t, inFiles(t, root, time.Hour), "db")
		must(t, call(t, a, b))
		if sum := a.Summary(); !sum.Expires.Equal(end) || !sum.AuthorityExpires.Equal(end) {
			t.Errorf("got %+v, want both to end at %v", sum, end)
		}
		pass(2 * time.Minute)
		fails(t, call(t, a, b), "the CA's certificate expired")
	})
}

func leafFiles(t *testing.T, ca identitytest.CA, account string, life time.Duration) identitytest.CA {
	issued := ca.Authority(t).Issue(spiffeid.RequireFromString(identitytest.Name(account)), life)
	key, err := x509.MarshalPKCS8PrivateKey(issued.Key)
	must(t, err)
	return identitytest.CA{"tls.crt": identity.EncodeCertificates(issued.Chain...), "tls.key": pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})}
}

func TestLeafFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca := identitytest.NewCA(t)
		dir := identitytest.CA{"ca.crt": ca["ca.crt"]}.Write(t, t.TempDir())
		own := filepath.Join(dir, "shop", "web")
		a, b := identitytest.Run(t, &identity.LeafFiles{Dir: dir}, "web"), identitytest.Run(t, newRemote(t, ca), "db")
		fails(t, call(t, a, b), "shop/web/tls.crt: no such file")
		leafFiles(t, ca, "web", 5*time.Minute).Write(t, own)
		pass(3 * time.Second)
		must(t, call(t, a, b))
		first := infoOf(t, a, web).Serial

		halfWritten := leafFiles(t, ca, "web", time.Hour)
		delete(halfWritten, "tls.key")
		for _, c := range []struct {
			files identitytest.CA
			want  string
		}{
			{halfWritten, "does not match"}, {leafFiles(t, ca, "db", time.Hour), "is that of " + db},
			{leafFiles(t, identitytest.NewCA(t), "web", time.Hour), "unknown authority"}, {leafFiles(t, ca, "web", time.Second), "expired"},
		} {
			c.files.Write(t, own)
			pass(3 * time.Second)
			must(t, call(t, a, b))
			if info := expectState(t, a, web, identity.Overdue); info.Serial != first || !strings.Contains(info.Problem, c.want) {
				t.Errorf("got %+v, want the first certificate, and %q", info, c.want)
			}
		}

		leafFiles(t, ca, "web", 100*time.Second).Write(t, own)
		if pass(70 * time.Second); expectState(t, a, web, identity.Valid).Serial == first {
			t.Error("the new files are not in use")
		}
		pass(15 * time.Second)
		expectState(t, a, web, identity.Overdue)
		must(t, call(t, a, b))
		pass(time.Minute)
		fails(t, call(t, a, b), "expired")
	})
}

func FuzzParseCertificates(f *testing.F) {
	ca := identitytest.NewCA(f)
	f.Add(ca.Trusting(ca)["ca.crt"])
	f.Add(ca["tls.key"])
	f.Fuzz(func(t *testing.T, text []byte) {
		certs, err := identity.ParseCertificates(text)
		if err != nil {
			return
		}
		again, err := identity.ParseCertificates(identity.EncodeCertificates(certs...))
		if len(certs) != strings.Count(string(text), "-----BEGIN") || !slices.EqualFunc(certs, again, (*x509.Certificate).Equal) {
			t.Errorf("got %d certificates, then %d and %v", len(certs), len(again), err)
		}
	})
}
