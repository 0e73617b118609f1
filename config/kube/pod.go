package kube

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"shunt/config/internal/dialect"
	"shunt/config/model"
)

type pod struct {
	key
	origin    model.Origin
	labels    model.Labels
	node      string
	addresses []netip.Addr
	ports     map[string]uint16
	ready     bool
	// account is empty unless the pod has an identity.
	account string
}

func (p *pod) ID() dialect.ID { return p.id("Pod") }

func readPod(r reading) dialect.Object {
	defer r.done(r.body)
	spec, status := r.body.Get("spec").Object(), r.body.Get("status").Object()
	p := &pod{key: r.key(), origin: r.Origin(), labels: recentLabels.share(r.Labels), node: spec.Get("nodeName").Text()}
	// A source gives the account only of a pod that is steered, but a file need not spell out the usual one.
	if r.opts.Identity && !spec.Get("hostNetwork").Bool() {
		if p.account = spec.Get("serviceAccountName").Account(); !r.opts.FromAPI {
			p.account = cmp.Or(p.account, model.DefaultAccount)
		}
	}
	for _, container := range append(spec.Get("initContainers").List(), spec.Get("containers").List()...) {
		for _, item := range container.Object().Get("ports").List() {
			port := item.Object()
			if name := port.Get("name").Text(); name != "" {
				if p.ports == nil {
					p.ports = map[string]uint16{}
				}
				p.ports[name] = port.Require("containerPort").Port()
			}
		}
	}
	p.ports = recentPorts.share(p.ports)

	addresses := append(status.Get("podIPs").List(), status.Value)
	for _, item := range addresses {
		if value := item.Object().Get("ip", "podIP"); value.Text() != "" && !slices.Contains(p.addresses, value.Addr()) {
			p.addresses = append(p.addresses, value.Addr())
		}
	}
	// A file need not spell out that its pod is ready.
	p.ready = !r.opts.FromAPI
	for _, item := range status.Get("conditions").List() {
		if condition := item.Object(); condition.Get("type").Text() == "Ready" {
			p.ready = strings.EqualFold(condition.Get("status").Text(), "True")
		}
	}
	terminating := r.Root.Lookup("metadata").Lookup("deletionTimestamp").Scalar() != ""
	p.ready = p.ready && !terminating && cmp.Or(status.Get("phase").Text(), "Running") == "Running"
	return p
}

type node struct {
	name   string
	labels model.Labels
}

func (n *node) ID() dialect.ID { return dialect.ID{Kind: "Node", Name: n.name} }

func readNode(r reading) dialect.Object { return &node{r.Name, recentLabels.share(r.Labels)} }

// locality is empty for a node that is not known.
func (n *node) locality() model.Locality {
	if n == nil {
		return model.Locality{}
	}
	return model.Locality{
		Region:  cmp.Or(n.labels["topology.kubernetes.io/region"], n.labels["failure-domain.beta.kubernetes.io/region"]),
		Zone:    cmp.Or(n.labels[zoneLabel], n.labels["failure-domain.beta.kubernetes.io/zone"]),
		Subzone: n.labels["topology.istio.io/subzone"],
	}
}

// hintZone is the zone that hints are compared with, for which the deprecated label does not count.
func (n *node) hintZone() string {
	if n == nil {
		return ""
	}
	return n.labels[zoneLabel]
}

// locality is the node's, unless the pod's istio-locality label gives "region.zone.subzone".
func (p *pod) locality(on *node) model.Locality {
	label := p.labels["istio-locality"]
	if label == "" {
		return on.locality()
	}
	parts := append(strings.SplitN(label, ".", 3), "", "")
	return model.Locality{Region: parts[0], Zone: parts[1], Subzone: parts[2]}
}
