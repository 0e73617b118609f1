package identity

import (
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
)

// pollEvery is how often a folder is looked at. Polling, unlike inotify, follows every way of swapping links.
const pollEvery = time.Second

// CAFiles is the Source that signs for itself, with a CA in a folder.
type CAFiles struct {
	Domain   spiffeid.TrustDomain
	Dir      string
	Lifetime time.Duration

	authority atomic.Pointer[Authority]
}

// Follow implements Source.
func (c *CAFiles) Follow(ctx context.Context, report func(Trust, error)) {
	names := []string{CertFile, KeyFile, RootsFile, istioLayout.cert, istioLayout.key, istioLayout.chain, istioLayout.roots}
	poll(ctx, c.Dir, names, report, func(string) (Trust, error) {
		files := map[string][]byte{}
		for _, name := range names {
			var err error
			if files[name], err = os.ReadFile(filepath.Join(c.Dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return Trust{}, err
			}
		}
		authority, err := LoadAuthority(c.Domain, files)
		if err != nil {
			return Trust{}, fmt.Errorf("%s: %w", c.Dir, err)
		}
		c.authority.Store(authority)
		return Trust{Roots: authority.Roots, Edition: authority.Edition()}, nil
	})
}

// Issue implements Source.
func (c *CAFiles) Issue(_ context.Context, _ *x509bundle.Bundle, ids []spiffeid.ID) []Issued {
	authority, results := c.authority.Load(), make([]Issued, len(ids))
	for i, id := range ids {
		if authority == nil {
			results[i].Err = fmt.Errorf("%s holds no usable CA", c.Dir)
		} else {
			results[i] = authority.Issue(id, c.Lifetime)
		}
	}
	return results
}

// LeafFiles is the Source of certificates that someone else writes and rotates:
//
//	Dir/ca.crt
//	Dir/NAMESPACE/ACCOUNT/tls.crt and tls.key
type LeafFiles struct {
	Dir string

	edition atomic.Pointer[string]
}

// Follow implements Source.
func (l *LeafFiles) Follow(ctx context.Context, report func(Trust, error)) {
	poll(ctx, l.Dir, []string{RootsFile, "*/*/" + CertFile}, report, func(stamp string) (Trust, error) {
		path := filepath.Join(l.Dir, RootsFile)
		text, err := os.ReadFile(path)
		if err != nil {
			return Trust{}, fmt.Errorf("read the roots: %w", err)
		}
		roots, err := ParseCertificates(text)
		if err != nil {
			return Trust{}, fmt.Errorf("%s: %w", path, err)
		}
		l.edition.Store(&stamp)
		return Trust{Roots: roots, Edition: stamp}, nil
	})
}

// Issue implements Source.
func (l *LeafFiles) Issue(_ context.Context, _ *x509bundle.Bundle, ids []spiffeid.ID) []Issued {
	edition, results := l.edition.Load(), make([]Issued, len(ids))
	for i, id := range ids {
		namespace, account, _ := Account(id)
		if results[i] = readLeaf(filepath.Join(l.Dir, namespace, account)); edition != nil {
			results[i].Edition = *edition
		}
	}
	return results
}

func readLeaf(dir string) Issued {
	cert, err := os.ReadFile(filepath.Join(dir, CertFile))
	if err != nil {
		return Issued{Err: err}
	}
	key, err := os.ReadFile(filepath.Join(dir, KeyFile))
	if err != nil {
		return Issued{Err: err}
	}
	chain, err := ParseCertificates(cert)
	if err != nil {
		return Issued{Err: fmt.Errorf("%s: %w", filepath.Join(dir, CertFile), err)}
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return Issued{Err: fmt.Errorf("%s: %w", dir, err)}
	}
	return Issued{Chain: chain, Key: pair.PrivateKey.(crypto.Signer)}
}

// poll reports what load makes of a folder: at once, and whenever the files that match have changed and come to rest.
// So a list of roots that is being written is not taken for a shorter one.
func poll(ctx context.Context, dir string, patterns []string, report func(Trust, error), load func(stamp string) (Trust, error)) {
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for loaded, seen := "", stampOf(dir, patterns); ; {
		stamp := stampOf(dir, patterns)
		if stamp == seen && stamp != loaded {
			if trust, err := load(stamp); stampOf(dir, patterns) == stamp {
				// An error may pass with no change of the files, as a lack of descriptors or a date to come does.
				if report(trust, err); err == nil {
					loaded = stamp
				} else {
					loaded = ""
				}
			}
		}
		seen = stamp
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// stampOf sums up what the files hold.
func stampOf(dir string, patterns []string) string {
	folder, sum := os.DirFS(dir), sha256.New()
	for _, pattern := range patterns {
		names, _ := fs.Glob(folder, pattern) // The patterns are well formed.
		for _, name := range names {
			text, _ := fs.ReadFile(folder, name) // load reports a failure.
			fmt.Fprintf(sum, "%q %d %s", name, len(text), text)
		}
	}
	return fmt.Sprintf("%.8x", sum.Sum(nil))
}
