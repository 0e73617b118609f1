package plan

import "shunt/config/model"

// A cluster's Service with no selector may list any pod's address, of another namespace too.

// mayListCovered reports whether only a definition's endpoints can tell if it must be steered.
func (p *Planner) mayListCovered(d *model.Service) bool {
	return p.mesh != nil && p.mesh.wanted > 0 && listsAnyPod(d)
}

func listsAnyPod(d *model.Service) bool {
	return len(d.Selector) == 0 && d.AliasOf == "" && capturedOnDemand(d)
}

// listedPeer is peerOf for an endpoint that a definition lists.
func (p *Planner) listedPeer(d *model.Service, e *model.Endpoint) *Peer {
	if p.mesh == nil || e.ServiceAccount != "" || len(d.Selector) > 0 || !d.ListsPods {
		return p.peerOf(d.Namespace, e)
	}
	return ownerOf(p.mesh.pods[e.Address])
}
