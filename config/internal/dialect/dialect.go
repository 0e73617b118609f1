// Package dialect is the contract between the store and the readers.
//
// Each reader package offers three functions:
//
//	Claims(d *doc.Document) bool
//	Read(d *doc.Document, opts Options, diags *model.Diagnostics) []Object
//	Link(objects []Object, opts Options, cfg *model.Config, diags *model.Diagnostics)
//
// Read checks one document alone, and the store keeps its objects for as long
// as the document does not change. Link joins some of that reader's objects, in a
// stable order, and appends to the model; it must not change the objects.
// An error from either keeps the last good version of the file that it points at.
//
// Link is given all of a reader's objects at once, unless the reader also offers
//
//	Ties(object Object, opts Options) Ties
package dialect

import (
	"net/netip"
	"path"
	"strings"

	"shunt/config/model"
)

// Object is one resource that a reader has checked.
type Object interface {
	// ID is its identity, which no two loaded objects share.
	ID() ID
}

// Includer is an Object that names further files of rules.
type Includer interface {
	// Includes returns their paths, as Beside gives them.
	Includes() []string
}

// Beside returns a path that a file names. A relative one starts at the file's folder.
func Beside(file, named string) string {
	if path.IsAbs(named) {
		return path.Clean(named)
	}
	return path.Join(path.Dir(file), named)
}

// StandsFor reports whether a file can be the one at a path that another file names. It can if the path ends in its name,
// or in the way to it from the other's folder, as when the path is a container's or leads through a link.
func StandsFor(file, wanted, naming string) bool {
	file = path.Clean(file)
	below := strings.TrimPrefix(file, path.Dir(naming)+"/")
	return file == wanted || strings.HasSuffix("/"+wanted, "/"+below)
}

// ID identifies an object. Of two that share an ID, the one in the file whose
// path sorts last is used, as when they are applied in turn, with a warning.
// An ID with no Name is never compared.
type ID struct{ Kind, Namespace, Name string }

func (id ID) String() string {
	if id.Namespace == "" {
		return id.Kind + " " + id.Name
	}
	return id.Kind + " " + id.Namespace + "/" + id.Name
}

// Options are the settings that change how documents are read.
type Options struct {
	// ClusterDomain completes short names: NAME.NAMESPACE.svc.ClusterDomain.
	ClusterDomain string
	// IstioDraft gives every v1alpha3 resource the draft's defaults.
	IstioDraft bool
	// NodeName is this node's name in Kubernetes.
	NodeName string
	// AllServices steers Kubernetes Services from an API that no rule names.
	AllServices bool
	// AssignAddresses says that services with no address will be given one.
	AssignAddresses bool
	// DefaultRetry, if set, replaces Istio's retry policy for requests that no rule gives one.
	DefaultRetry *model.Retry
	// Identity says that workloads have identities, in TrustDomain.
	Identity    bool
	TrustDomain string

	// Facts counts those of the Ties of all the reader's objects. Remembered has the addresses that earlier links have asked to keep.
	Facts      map[string]int
	Remembered map[string]netip.Addr

	// FromAPI says that the document comes from an API, which tenants can write. It is false in Link.
	FromAPI bool
	// CertDir is the only folder in which a document FromAPI may name files. Empty allows none.
	CertDir string
	// GatewayLabels must satisfy the selector of a Gateway FromAPI, and of one from a file if they are set.
	GatewayLabels map[string]string
	// GatewayNamespaces are those in which a Gateway FromAPI may open ports. "*" is all.
	GatewayNamespaces []string
	// GatewayAddresses are the ranges from which Gateways that want an address of their own get one.
	GatewayAddresses []netip.Prefix
	// TrustedProxies and ProxyProtocol describe the load balancers before the Gateways.
	TrustedProxies int
	ProxyProtocol  bool
}
