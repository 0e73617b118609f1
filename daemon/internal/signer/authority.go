package signer

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"shunt/daemon/internal/kubeapi"
	"shunt/internal/identity"
)

// readEvery is how often a replica reads the Secret. There are few replicas, so they need no watch.
const readEvery = 2 * time.Second

var ownLabels = map[string]string{"app.kubernetes.io/name": "shunt-signer"}

// signing is a CA, and the signer's own certificate from it.
type signing struct {
	authority *identity.Authority
	own       *tls.Certificate
	renew     time.Time
}

// ownCertificate renews from the CA in memory, so that it needs no API server.
func (s *server) ownCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	current := s.signing.Load()
	if current == nil {
		return nil, errors.New("the CA has not been read yet")
	}
	if time.Now().Before(current.renew) {
		return current.own, nil
	}
	next, err := s.signWith(current.authority)
	if err != nil {
		return nil, err
	}
	s.signing.CompareAndSwap(current, next)
	return next.own, nil
}

func (s *server) signWith(authority *identity.Authority) (*signing, error) {
	own := authority.Issue(ownName(s.TrustDomain), s.Lifetime)
	if own.Err != nil {
		return nil, own.Err
	}
	return &signing{authority, own.ForTLS(), time.Now().Add(s.Lifetime / 2)}, nil
}

// keepAuthority follows the Secret until ctx ends. While that is broken or out of reach, the last good CA signs.
func (s *server) keepAuthority(ctx context.Context) {
	for complained := (time.Time{}); ; {
		err := s.refresh(ctx)
		if apierrors.IsConflict(err) || apierrors.IsAlreadyExists(err) { // Another replica was first.
			err = s.refresh(ctx)
		}
		if err == nil {
			complained = time.Time{}
		} else if ctx.Err() == nil && time.Since(complained) > time.Minute {
			complained = time.Now()
			s.Log.Error("cannot follow the CA's Secret", "secret", s.Namespace+"/"+s.Secret, "signing", s.signing.Load() != nil, "error", err)
		}
		s.forgetIdleNodes()
		select {
		case <-ctx.Done():
			return
		case <-time.After(readEvery):
		}
	}
}

// refresh publishes the Secret's roots before it signs with its CA. The ConfigMap is read first, and written only
// if it has not changed since. So a slow replica cannot put older roots in place of newer ones.
func (s *server) refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	published, err := kubeapi.Get[configMap](ctx, s.api, pathOf(s.Namespace, "configmaps", s.Roots), nil)
	if err != nil && !apierrors.IsNotFound(err) {
		return err
	}
	stored, err := kubeapi.Get[secret](ctx, s.api, pathOf(s.Namespace, "secrets", s.Secret), nil)
	if apierrors.IsNotFound(err) && s.CreateCA {
		stored, err = s.createAuthority(ctx, published != nil)
	}
	if err != nil {
		return err
	}
	authority, err := identity.LoadAuthority(s.TrustDomain, stored.Data)
	if err != nil {
		return err
	}
	if err := s.publish(ctx, published, authority); err != nil {
		return fmt.Errorf("publish the roots: %w", err)
	}
	current := s.signing.Load()
	if current != nil && current.authority.Edition() == authority.Edition() {
		return nil
	}
	next, err := s.signWith(authority)
	if err == nil {
		s.signing.Store(next)
		s.Log.Info("signing", "issuer", authority.Edition(), "roots", len(authority.Roots))
	}
	return err
}

func (s *server) createAuthority(ctx context.Context, replaces bool) (*secret, error) {
	files, err := identity.NewAuthority(s.TrustDomain)
	if err != nil {
		return nil, err
	}
	stored, err := create(ctx, s, "secrets", &secret{"v1", "Secret", metadata{Name: s.Secret, Labels: ownLabels}, files})
	if err == nil && replaces {
		s.Log.Warn("the CA's Secret was gone, so there is a new CA, and all certificates of the old one are void")
	} else if err == nil {
		s.Log.Info("made a CA", "secret", s.Namespace+"/"+s.Secret)
	}
	return stored, err
}

// create uses a server-side apply, since RBAC can tie that to one name, and a POST not. Under a manager's
// name that nobody has had, and with no force, it conflicts with an object that has other data.
func create[V string | []byte](ctx context.Context, s *server, resource string, object *dataObject[V]) (*dataObject[V], error) {
	query := url.Values{"fieldManager": {"shunt-signer-" + rand.Text()[:8]}}
	return kubeapi.Send(ctx, s.api, http.MethodPatch, pathOf(s.Namespace, resource, object.Metadata.Name), query, object)
}

func (s *server) publish(ctx context.Context, published *configMap, authority *identity.Authority) (err error) {
	roots := string(identity.EncodeCertificates(authority.Roots...))
	next := &configMap{"v1", "ConfigMap", metadata{Name: s.Roots, Labels: ownLabels}, map[string]string{identity.RootsFile: roots, editionKey: authority.Edition()}}
	if published == nil {
		_, err = create(ctx, s, "configmaps", next)
	} else if published.Data[identity.RootsFile] != roots || published.Data[editionKey] != authority.Edition() {
		next.Metadata.ResourceVersion = published.Metadata.ResourceVersion
		query := url.Values{"fieldManager": {"shunt-signer"}, "force": {"true"}}
		_, err = kubeapi.Send(ctx, s.api, http.MethodPatch, pathOf(s.Namespace, "configmaps", s.Roots), query, next)
	}
	return err
}
