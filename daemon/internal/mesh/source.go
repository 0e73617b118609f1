package mesh

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/config/settings"
	"shunt/daemon/internal/kubeapi"
	"shunt/daemon/internal/kubeconfig"
	"shunt/daemon/internal/signer"
	"shunt/internal/identity"
)

// signerSpread keeps a change of CA from bringing every node to the signer at once.
const signerSpread = time.Minute

// findSource fails only for a wrong setting. Trouble with the certificates is reported, and must not cost the node its routing.
func findSource(s *settings.Settings) (domain spiffeid.TrustDomain, _ identity.Source, err error) {
	if domain, err = spiffeid.TrustDomainFromString(s.Rules.TrustDomain); err != nil {
		return domain, nil, fmt.Errorf("--trust-domain: %w", err)
	}
	i := &s.Identity
	if i.Source == settings.FromSigner {
		source, err := signerClient(s)
		return domain, source, err
	}
	if info, err := os.Stat(i.Dir); err != nil || !info.IsDir() {
		return domain, nil, fmt.Errorf("--identity %s needs the folder %s: make it, or give another --identity-dir", i.Source, i.Dir)
	}
	if i.Source == settings.FromFiles {
		return domain, &identity.LeafFiles{Dir: i.Dir}, nil
	}
	return domain, &identity.CAFiles{Domain: domain, Dir: i.Dir, Lifetime: i.Lifetime}, nil
}

func signerClient(s *settings.Settings) (*signer.Client, error) {
	i := &s.Identity
	if !s.Kubernetes || i.SignerAddr == "" || i.SignerTokenFile == "" || i.SignerRoots == "" {
		return nil, errors.New("--identity signer needs --kubernetes, --signer-addr, --signer-token-file and --signer-roots; the chart sets them with identity.enabled=true")
	}
	config, err := kubeconfig.Load(s.Kubeconfig)
	if err != nil {
		return nil, err
	}
	client := &signer.Client{Address: i.SignerAddr, TokenFile: i.SignerTokenFile, Spread: signerSpread}
	client.Namespace, client.Roots, _ = strings.Cut(i.SignerRoots, "/")
	client.API, err = kubeapi.New(config)
	return client, err
}
