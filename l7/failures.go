package l7

import "shunt/l7/upstream"

// Failures returns the recent ones of every endpoint.
func (p *Proxy) Failures() []upstream.Failure {
	if e := p.current(); e != nil {
		return e.rules.Clusters.Failures()
	}
	return nil
}
