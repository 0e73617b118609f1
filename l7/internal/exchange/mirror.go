package exchange

import (
	"bytes"
	"cmp"
	"time"

	"shunt/config/model"
	"shunt/l7/internal/message"
	"shunt/l7/route"
	"shunt/l7/stats"
	"shunt/l7/upstream"
)

const (
	// maxMirrors bounds one workload's copies in flight, and mirrorTimeout one whose route has no timeout.
	maxMirrors    = 1024
	mirrorTimeout = time.Minute
)

// mirror is a copy of a request. It is the message.Client of an exchange of its own, and drops the answer.
type mirror struct {
	conn    *Conn
	cluster *upstream.Cluster
	// stats are those of the request that was copied.
	stats          *stats.Leg
	policy         policy
	countsAttempts bool
	request        message.Request
	body           []byte
	trailer        message.Header
}

func (x *exchange) drawMirrors(rule *model.HTTPRoute) (mirrors []*mirror) {
	for i, id := range x.route.Mirrors {
		cluster := x.site.Rules.Clusters.Get(id)
		if cluster == nil || x.request.Upgrade != "" || !x.site.Rules.Router.Draw(rule.Mirrors[i].Chance) {
			continue
		}
		if only := rule.Mirrors[i].If; only != nil && !only.Holds(x.request.Get(only.Name)) {
			continue
		}
		x.conn.mirrored.Store(true)
		m := &mirror{conn: x.conn, cluster: cluster, stats: x.leg.stats, countsAttempts: x.countsAttempts, request: *x.request}
		m.policy = policy{timeout: cmp.Or(x.policy.timeout, mirrorTimeout), highPriority: x.policy.highPriority}
		m.request.Detach()
		m.request.Fields.Del("expect")
		m.request.Authority = cmp.Or(rule.Mirrors[i].Authority, route.ShadowAuthority(m.request.Authority, rule.Mirrors[i].HostSuffix))
		mirrors = append(mirrors, m)
	}
	return mirrors
}

func (m *mirror) send(body []byte, trailer message.Header) {
	account := m.conn.Account
	if account.mirrors.Add(1) > maxMirrors || !account.Budget.Take(len(body)) {
		account.mirrors.Add(-1)
		m.stats.Note(stats.MirrorDropped)
		return
	}
	m.stats.Note(stats.Mirrored)
	m.body, m.trailer = bytes.Clone(body), message.CloneHeader(trailer)
	go func() {
		defer account.mirrors.Add(-1)
		defer account.Budget.Give(len(m.body))
		x := begin(m.conn, nil, m)
		defer x.end(false)
		x.leg, x.policy, x.body, x.trailer = leg{m.cluster, m.stats}, m.policy, m.body, m.trailer
		x.countsAttempts = m.countsAttempts
		x.forward()
	}()
}

func (m *mirror) Request() *message.Request                { return &m.request }
func (m *mirror) Ready() bool                              { return true }
func (m *mirror) Next() ([]byte, bool, error)              { return nil, true, nil }
func (m *mirror) Trailer() message.Header                  { return m.trailer }
func (m *mirror) Inform(*message.Response) error           { return nil }
func (m *mirror) Respond(*message.Response)                {}
func (m *mirror) Write([]byte, bool, message.Header) error { return nil }
func (m *mirror) Watch(message.Watcher)                    {}
func (m *mirror) StopReading()                             {}
func (m *mirror) Err() error                               { return nil }
func (m *mirror) Abort(error)                              {}
