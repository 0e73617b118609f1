package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"shunt/config"
)

// kind is a table of "shunt get".
type kind struct {
	plural string
	// aliases begin with the singular.
	aliases []string
	short   string
	// inAll is for those that "all" stands for.
	inAll, needsDaemon, hasLabels bool
	list                          func(*getter, request) (listed, error)
}

func (k *kind) singular() string { return k.aliases[0] }

func (k *kind) spellings() []string { return append([]string{k.plural}, k.aliases...) }

var kinds = []*kind{
	{
		plural: "services", aliases: []string{"service", "svc"}, inAll: true, list: services.list,
		short: "List the steered addresses, and who decides for each",
	},
	{
		plural: "routes", aliases: []string{"route"}, inAll: true, list: routes.list,
		short: "List each service's rules, in the order that they are tried",
	},
	{
		plural: "endpoints", aliases: []string{"endpoint", "ep", "endpointslices", "endpointslice"}, inAll: true, hasLabels: true, list: endpoints.list,
		short: "List each destination's endpoints, and how they have failed",
	},
	{
		plural: "workloads", aliases: []string{"workload", "wl"}, inAll: true, needsDaemon: true, hasLabels: true, list: workloads("").list,
		short: "List who is steered, and why others are not",
	},
	{
		plural: "pods", aliases: []string{"pod", "po"}, needsDaemon: true, hasLabels: true, list: workloads(podProvider).list,
		short: "List the workloads that are pods of this node",
	},
	{
		plural: "identities", aliases: []string{"identity", "id"}, needsDaemon: true, list: identities.list,
		short: "List the workloads' identities, and when their certificates expire",
	},
	objectKind("VirtualService", "VirtualServices", "vs"),
	objectKind("DestinationRule", "DestinationRules", "dr"),
	objectKind("ServiceEntry", "ServiceEntries", "se"),
	objectKind("WorkloadEntry", "WorkloadEntries", "we"),
	objectKind("Gateway", "Gateways", "gw"),
	objectKind("GatewayClass", "GatewayClasses", "gc"),
	objectKind("HTTPRoute", "HTTPRoutes"),
	objectKind("GRPCRoute", "GRPCRoutes"),
	objectKind("TLSRoute", "TLSRoutes"),
	objectKind("TCPRoute", "TCPRoutes"),
	objectKind("UDPRoute", "UDPRoutes"),
	objectKind("ReferenceGrant", "ReferenceGrants", "refgrant"),
	objectKind("BackendTLSPolicy", "BackendTLSPolicies", "btlspolicy"),
	objectKind("PeerAuthentication", "PeerAuthentications", "pa"),
	objectKind("AuthorizationPolicy", "AuthorizationPolicies", "ap"),
	objectKind("RequestAuthentication", "RequestAuthentications", "ra"),
}

func objectKind(name, plural string, short ...string) *kind {
	return &kind{
		plural: strings.ToLower(plural), aliases: append([]string{strings.ToLower(name)}, short...), list: objects(name).list,
		short: "List the " + plural + ", and which are in force",
	}
}

// allKinds is the word for those that are inAll.
const allKinds = "all"

// nearest has the table to look in for some kinds that shunt does not list.
var nearest = map[string]string{
	"deployments": "workloads", "deploy": "workloads", "daemonsets": "workloads", "ds": "workloads", "statefulsets": "workloads", "sts": "workloads",
	"replicasets": "workloads", "rs": "workloads", "jobs": "workloads", "units": "workloads", "cgroups": "workloads",
	"ingresses": "gateways", "ingress": "gateways", "ing": "gateways", "listeners": "services",
	"serviceaccounts": "identities", "sa": "identities", "certificates": "identities", "certs": "identities",
	"gtw": "gateways", "routerules": "routes", "rules": "routes", "clusters": "endpoints", "destinations": "endpoints", "backends": "endpoints",
}

func kindWords() (words []string) {
	for _, k := range kinds {
		words = append(words, k.spellings()...)
	}
	return append(words, allKinds)
}

// findKind takes any case and an API group, as in VirtualService.networking.istio.io.
func findKind(word string) (*kind, error) {
	name, _, _ := strings.Cut(strings.ToLower(word), ".")
	var plurals []string
	for _, k := range kinds {
		if plurals = append(plurals, k.plural); slices.Contains(k.spellings(), name) {
			return k, nil
		}
	}
	hint := config.Suggest(name, kindWords())
	for _, spelling := range []string{name, name + "s"} {
		if near := nearest[spelling]; near != "" {
			hint = fmt.Sprintf("; did you mean %q?", near)
		}
	}
	return nil, fmt.Errorf("unknown kind %q%s\nThe kinds are %s and all.", word, hint, strings.Join(plurals, ", ")) //nolint:staticcheck // It ends in a sentence.
}

// request asks for the rows of a kind.
type request struct {
	*kind
	// names, if there are any, are parts of names, or with whole entire ones.
	names []string
	whole bool
	// implied says that only "all" has asked for it.
	implied bool
}

// parseRequests reads KIND[,KIND]... [NAME]... or KIND/NAME..., and returns a request for each kind.
func parseRequests(args []string) (requests []request, err error) {
	add := func(r request) {
		if at := slices.IndexFunc(requests, func(other request) bool { return other.kind == r.kind }); at < 0 {
			requests = append(requests, r)
		} else if r.whole {
			requests[at].names = append(requests[at].names, r.names...)
		}
	}
	if len(args) == 0 {
		return nil, errors.New("name a table: services, routes, endpoints, workloads or all")
	}
	if strings.Contains(args[0], "/") {
		for _, arg := range args {
			word, name, _ := strings.Cut(arg, "/")
			if name == "" {
				return nil, fmt.Errorf("%q is not KIND/NAME, which every argument must be if the first is", arg)
			}
			k, err := findKind(word)
			if err != nil {
				return nil, err
			}
			add(request{kind: k, names: []string{name}, whole: true})
		}
		return requests, nil
	}
	for word := range strings.SplitSeq(args[0], ",") {
		if strings.EqualFold(word, allKinds) {
			for _, k := range kinds {
				if k.inAll {
					add(request{kind: k, names: args[1:], implied: true})
				}
			}
		} else if k, err := findKind(word); err != nil {
			return nil, err
		} else {
			add(request{kind: k, names: args[1:]})
		}
	}
	return requests, nil
}

// complete offers kinds, or the names that the daemon or the files have.
func (g *getter) complete(args []string, begun string) (words []string) {
	prefix := ""
	if word, _, isNamed := strings.Cut(begun, "/"); isNamed && (len(args) == 0 || strings.Contains(args[0], "/")) {
		prefix, args = word+"/", []string{word}
	} else if len(args) == 0 || strings.Contains(args[0], "/") {
		prefix = begun[:strings.LastIndex(begun, ",")+1]
		for _, word := range kindWords() {
			// cobra has offered the commands' own names.
			isCommand := len(args)+len(prefix) == 0 && slices.ContainsFunc(kinds, func(k *kind) bool { return k.plural == word })
			if !isCommand && strings.HasPrefix(prefix+word, begun) && (begun != "" || word == allKinds) {
				words = append(words, prefix+word)
			}
		}
		return words
	}
	requests, err := parseRequests(args[:1])
	if err != nil || slices.Contains(g.paths, "-") || g.cmd.PreRunE(g.cmd, nil) != nil {
		return nil
	}
	for _, r := range requests {
		l, _ := r.list(g, r)
		for _, row := range l.rows {
			if name := prefix + cell(row.names[0]); strings.HasPrefix(name, begun) {
				words = append(words, name)
			}
		}
	}
	slices.Sort(words)
	return slices.Compact(words)
}
