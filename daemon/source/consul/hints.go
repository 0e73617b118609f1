package consul

// Only a few services can have a blocking query of their own. The others sleep until
// the lists of services, of nodes and of failing checks show that they may have changed.

// alarm is a check that is not passing. A node's own has no service.
type alarm struct{ Node, CheckID, ServiceName, Status string }

// passOn wakes the queries that a list's new result bears on.
func (st *state) passOn(w *watch, old result) {
	switch w.path {
	case servicesPath, nodesPath:
		if w.index != old.index {
			st.hintAll()
		}
	case checksPath:
		if old.alarms == nil {
			st.hintAll()
			return
		}
		ofNode := false
		for _, pair := range [][2]map[alarm]bool{{old.alarms, w.alarms}, {w.alarms, old.alarms}} {
			for a := range pair[0] {
				if pair[1][a] {
					continue
				}
				if service := st.watches[query{path: healthPath, subject: a.ServiceName, namespace: w.namespace}]; service != nil {
					signal(service.news)
				}
				ofNode = ofNode || a.ServiceName == ""
			}
		}
		if ofNode {
			st.hintAll()
		}
	}
}

func (st *state) hintAll() {
	for _, w := range st.watches {
		signal(w.hints)
	}
}

// reviewHints lets services sleep only while there are hints to wake them.
func (st *state) reviewHints() {
	var hasNodes, hasChecks, failing bool
	for _, w := range st.lists {
		if w.path == nodesPath || w.path == checksPath {
			hasNodes, hasChecks, failing = hasNodes || len(w.names) > 0, hasChecks || w.alarms != nil, failing || w.failing
		}
	}
	hinting := hasNodes && hasChecks && !failing
	if st.hinting.Swap(hinting) && !hinting {
		st.hintAll()
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
