package signer

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"

	"shunt/daemon/internal/kubeapi"
	"shunt/internal/identity"
)

const (
	callPatience = answerPatience + 2*time.Second
	// dialPatience gives up early on a replica that has gone without a word, since the next attempt may reach another.
	dialPatience = 3 * time.Second
)

// Client is the identity.Source of a daemon in a cluster.
type Client struct {
	API *kubeapi.Client
	// Address is the signer's HOST:PORT.
	Address string
	// TokenFile is read for each call, as the kubelet replaces it.
	TokenFile string
	// Namespace and Roots name the ConfigMap.
	Namespace, Roots string
	// Spread is the time over which a cluster's certificates are replaced when another CA signs.
	Spread time.Duration
}

// Issue implements identity.Source. The keys are made here, and never leave the node.
func (c *Client) Issue(ctx context.Context, roots *x509bundle.Bundle, ids []spiffeid.ID) []identity.Issued {
	results := make([]identity.Issued, len(ids))
	keys, asked, err := newRequest(ids)
	var got answer
	if err == nil {
		got, err = c.call(ctx, roots, asked)
	}
	for i := range results {
		switch r := &results[i]; {
		case err != nil:
			r.Err = fmt.Errorf("the signer at %s: %w", c.Address, err)
		case got.Certificates[i].Error != "":
			r.Err = fmt.Errorf("the signer refuses: %s", got.Certificates[i].Error)
		default:
			r.Chain, r.Err = identity.ParseCertificates([]byte(got.Certificates[i].Chain))
			r.Key, r.Edition = keys[i], got.Issuer
		}
	}
	return results
}

func newRequest(ids []spiffeid.ID) (keys []*ecdsa.PrivateKey, asked request, err error) {
	for _, id := range ids {
		key, err := identity.NewKey()
		if err != nil {
			return nil, asked, err
		}
		csr, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)
		if err != nil {
			return nil, asked, err
		}
		keys, asked.Certificates = append(keys, key), append(asked.Certificates, wish{id.String(), csr})
	}
	return keys, asked, nil
}

// call makes a connection of its own, so that the signer holds none for each node. Only the signer is shown the token.
func (c *Client) call(ctx context.Context, roots *x509bundle.Bundle, asked request) (got answer, err error) {
	token, err := os.ReadFile(c.TokenFile)
	if err != nil {
		return got, fmt.Errorf("read the token: %w", err)
	}
	body, err := json.Marshal(asked)
	if err != nil {
		return got, err
	}
	ctx, cancel := context.WithTimeout(ctx, callPatience)
	defer cancel()
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+c.Address+signPath, bytes.NewReader(body))
	if err != nil {
		return got, err
	}
	post.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	post.Header.Set("Content-Type", "application/json")
	response, err := transportFor(roots).RoundTrip(post)
	if err != nil {
		return got, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 1<<10))
		return got, fmt.Errorf("%s: %s", response.Status, bytes.TrimSpace(text))
	}
	if err = json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(&got); err == nil && len(got.Certificates) != len(asked.Certificates) {
		err = errors.New("its answer does not match the request")
	}
	return got, err
}

func transportFor(roots *x509bundle.Bundle) *http.Transport {
	return &http.Transport{DisableKeepAlives: true, DialContext: (&net.Dialer{Timeout: dialPatience}).DialContext, TLSClientConfig: &tls.Config{
		MinVersion:         tls.VersionTLS13,
		InsecureSkipVerify: true, // Go's own check wants a DNS name. VerifyConnection takes its place.
		VerifyConnection: func(state tls.ConnectionState) error {
			id, _, err := x509svid.Verify(state.PeerCertificates, roots)
			if want := ownName(roots.TrustDomain()); err == nil && id != want {
				return fmt.Errorf("the server is %s, and should be %s", id, want)
			}
			return err
		},
	}}
}
