package dialect

import "net/netip"

// Ties says which objects of its reader an object must be linked with. The store links each group of
// tied objects apart from the others, and again only when one of them changes, or something that it has sought.
type Ties struct {
	// Keys tie it to the objects that have one of them too, and so on from those.
	Keys []string
	// Facts are what every group must know of it. They reach Link in Options.
	Facts []string
	// Common puts it into every group, and ties none together. Link must add nothing to the model for it alone.
	Common bool
}

// Link sees only those parts of the earlier readers' model that it asks for, and is run again once it has asked.
// It asks for a Secret in Wanted, for a service's endpoints and instances in Copied, and for the rest in Sought:
// by a service's name or alias, by the start of a name up to its first slash, or by one of these.
const (
	AllServices      = "*"
	WildcardPolicies = "wildcard policies"
)

// ServicesAt stands for the services that have an address.
func ServicesAt(address netip.Prefix) string { return "at " + address.String() }

// GatewayNamed stands for the Gateways of a name.
func GatewayNamed(namespace, name string) string { return "gateway " + namespace + "/" + name }
