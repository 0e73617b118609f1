package l7

// HoldLock takes the Proxy's own lock.
func (p *Proxy) HoldLock() (release func()) {
	p.mu.Lock()
	return p.mu.Unlock
}

// HoldConnections stops whatever visits one of those that are open.
func (p *Proxy) HoldConnections() (release func()) {
	var held []*connection
	for c := range p.connections() {
		c.mu.Lock()
		held = append(held, c)
	}
	return func() {
		for _, c := range held {
			c.mu.Unlock()
		}
	}
}
