package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/daemon/internal/kubeconfig"
	"shunt/daemon/internal/memory"
	"shunt/daemon/internal/signer"
)

// SignerOptions configure a cluster's signer.
type SignerOptions struct {
	Address, Kubeconfig, TrustDomain string
	Lifetime                         time.Duration
	// Namespace holds the daemons' service account, the CA's Secret and the roots' ConfigMap, which have these names.
	Namespace                    string
	DaemonAccount, Secret, Roots string
	// CreateCA makes the Secret if there is none.
	CreateCA bool
	Log      *slog.Logger
}

// RunSigner signs certificates for a cluster's daemons until ctx ends. It needs no privilege on its node.
func RunSigner(ctx context.Context, opts SignerOptions) error {
	domain, err := spiffeid.TrustDomainFromString(opts.TrustDomain)
	if err != nil {
		return fmt.Errorf("--trust-domain: %w", err)
	}
	config, err := kubeconfig.Load(opts.Kubeconfig)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", opts.Address)
	if err != nil {
		return err
	}
	memory.Limit(ctx, opts.Log)
	return signer.Serve(ctx, listener, signer.Options{
		Config: config, TrustDomain: domain, Lifetime: opts.Lifetime, Namespace: opts.Namespace,
		DaemonAccount: opts.DaemonAccount, Secret: opts.Secret, Roots: opts.Roots, CreateCA: opts.CreateCA, Log: opts.Log,
	})
}
