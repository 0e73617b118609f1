package istio

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/model"
)

const maxHostLength = 255

// readHost reads a DNS name, a wildcard, an address or a subnet, in the one spelling that rules compare.
func readHost(v doc.Value) string { return checkHost(v, v.Name()) }

func checkHost(v doc.Value, text string) string {
	host := strings.ToLower(strings.TrimSuffix(text, "."))
	if text == "" || isDomain(host) {
		return host
	}
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.String()
	}
	if prefix, err := netip.ParsePrefix(host); err == nil {
		return prefix.Masked().String()
	}
	v.Errorf("%s is not a host; write a DNS name, which may start with *, or an address, with no scheme, port or path", doc.Quote(text))
	return ""
}

func isDomain(host string) bool {
	if host == "*" {
		return true
	}
	if rest, wild := strings.CutPrefix(host, "*"); wild {
		host = strings.TrimPrefix(rest, ".")
	}
	for label := range strings.SplitSeq(host, ".") {
		if label == "" || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return len(host) <= maxHostLength
}

// hostPrefix returns the addresses that a host stands for, if it is an address or a subnet.
func hostPrefix(host string) (netip.Prefix, bool) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), true
	}
	prefix, err := netip.ParsePrefix(host)
	return prefix, err == nil
}

// ruleHost reads a host in a rule, where a name with no dot is a Service of the rule's namespace.
func (r *reader) ruleHost(v doc.Value) string { return r.qualify(readHost(v)) }

func (r *reader) qualify(host string) string {
	if host == "" || strings.ContainsAny(host, ".:*") {
		return host
	}
	return strings.ToLower(host + "." + r.Namespace + ".svc." + r.opts.ClusterDomain)
}

// gatewayNames reads references to gateways, as model.Mesh or "namespace/name".
func (r *reader) gatewayNames(list doc.Value) []string {
	return doc.Each(list, func(v doc.Value) string {
		text := v.Name()
		namespace, name, qualified := strings.Cut(text, "/")
		switch {
		case text == model.Mesh || text == "":
			return text
		case !qualified && strings.Contains(text, "."): // NAME.NAMESPACE.svc.cluster.local
			labels := strings.Split(text, ".")
			return labels[1] + "/" + labels[0]
		case !qualified:
			return r.Namespace + "/" + text
		case namespace == "" || name == "" || strings.Contains(name, "/"):
			v.Invalid("NAME or NAMESPACE/NAME")
		case namespace == ".":
			return r.Namespace + "/" + name
		}
		return text
	})
}

func (r *reader) exportTo(list doc.Value) model.Visibility {
	var visibility model.Visibility
	public := false
	for _, item := range list.List() {
		visibility.Private = true
		switch namespace := item.Name(); {
		case namespace == "*":
			public = true
		case namespace == "~":
		case namespace != "." && strings.ContainsAny(namespace, "*./"):
			item.Invalid(`a namespace, "." or "*"`)
		default:
			visibility.Namespaces = append(visibility.Namespaces, cmp.Or(strings.TrimPrefix(namespace, "."), r.Namespace))
		}
	}
	if public {
		return model.Visibility{}
	}
	slices.Sort(visibility.Namespaces)
	return visibility
}
