package planes

import "shunt/config/plan"

// UpdateSpared implements rules.Planes. The proxy knows of a released address before the kernel redirects it.
func (p *Planes) UpdateSpared(changes plan.Spared) error {
	return p.Tables.UpdateSpared(changes, func() { p.Proxy.UpdateSpared(changes) })
}
