package settings

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"shunt/config/model"
)

// The values of Identity.Source, beside none.
const (
	FromCA     = "ca"
	FromFiles  = "files"
	FromSigner = "signer"
)

// Identity says where workloads' certificates come from.
type Identity struct {
	// Source is empty while identity is off.
	Source   string
	Dir      string
	Lifetime time.Duration
	// SignerRoots is NAMESPACE/NAME.
	SignerAddr, SignerTokenFile, SignerRoots string
	// KubeletCgroup is a path below the cgroup root. Empty means wherever the kubelet is found.
	KubeletCgroup string
}

// identityRules is the part of Rules that turns identity on.
func identityRules(s *Settings, f *pflag.FlagSet) {
	f.Var(Choice(func(word string) {
		if s.Identity.Source, s.Rules.Identity = word, word != "off"; !s.Rules.Identity {
			s.Identity.Source = ""
		}
	}, "off", FromCA, FromFiles, FromSigner), "identity", "give workloads identities, with certificates from a CA in files, from files that others rotate, or from a signer")
	f.Var(TrustDomain(&s.Rules.TrustDomain), "trust-domain", "the first part of each identity")
	f.Var(podName(&s.Rules.GatewayAccount), "gateway-account", "the service account that Gateways prove to workloads, in place of \"default\" in each one's namespace")
}

// Certificates are the details of the source that --identity names.
func Certificates(s *Settings, f *pflag.FlagSet) {
	i := &s.Identity
	f.Var(folder(&i.Dir, "/etc/shunt/identity"), "identity-dir", "folder of the CA, or of the workloads' certificates")
	f.Var(Lifetime(&i.Lifetime), "identity-lifetime", "life of the certificates that a CA in files signs")
	f.Var(address(&i.SignerAddr, ""), "signer-addr", "`address` of the cluster's signer")
	f.StringVar(&i.SignerTokenFile, "signer-token-file", "", "`file` with the pod's token for the audience shunt-signer")
	f.Var(podName(&i.SignerRoots), "signer-roots", "the ConfigMap in which the signer publishes the roots")
	f.StringVar(&i.KubeletCgroup, "kubelet-cgroup", "", "the cgroup whose connections are probes and pass every policy, as a `path` below the cgroup root (default: the kubelet's own)")
}

// TrustDomain is a flag that takes the name of one.
func TrustDomain(target *string) pflag.Value {
	return withDefault(&value{kind: "domain", set: func(text string) error {
		if _, err := spiffeid.TrustDomainFromString(text); err != nil || strings.Contains(text, ":") {
			return errors.New("want lower-case letters, digits, dots, dashes and underscores, such as cluster.local")
		}
		*target = text
		return nil
	}}, model.DefaultTrustDomain)
}

// Lifetime is a flag that takes that of a certificate.
func Lifetime(target *time.Duration) pflag.Value { return duration(target, "24h", 5*time.Second) }
