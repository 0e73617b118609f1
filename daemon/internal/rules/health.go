package rules

import (
	"encoding/json"
	"strings"
	"time"

	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/daemon/internal/health"
	"shunt/daemon/internal/journal"
)

const (
	// findingsEntry, with a cluster's ID, holds what the checks have found of its endpoints.
	findingsEntry = "\x00findings "
	// checkPatience bounds the wait of a plan for first checks, which an endpoint that drops packets draws out.
	checkPatience = time.Second
)

// savedFindings leaves out what does not decode, which is found afresh.
func savedFindings(saved map[string]journal.Entry) map[plan.ClusterID]health.Findings {
	known := map[plan.ClusterID]health.Findings{}
	for name, entry := range saved {
		var findings health.Findings
		if id, ok := strings.CutPrefix(name, findingsEntry); ok && json.Unmarshal(entry.Data, &findings) == nil {
			known[plan.ClusterID(id)] = findings
		}
	}
	return known
}

// catchUpFindings takes what the daemon before this one has found between Load and its last moment in charge.
func (p *Pipeline) catchUpFindings() {
	p.health.CatchUp(func() map[plan.ClusterID]health.Findings {
		saved, _ := journal.Read(p.opts.Journal) // Load has reported one that cannot be read.
		return savedFindings(saved)
	})
	p.wanted = p.wanted.WithClusters(p.health.Refreshed())
}

func (p *Pipeline) saveFindings() {
	for id, findings := range p.health.Unsaved() {
		if findings == nil {
			p.journal.Delete(findingsEntry + string(id))
		} else {
			p.saveJSON(findingsEntry+string(id), findings)
		}
	}
}

// Checks returns the state of the health checks, or nil if no rule asks for any. It is for after Load.
func (p *Pipeline) Checks() *admin.Checks { return p.health.Report() }
