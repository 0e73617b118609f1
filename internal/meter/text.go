package meter

import (
	"bufio"
	"io"
	"slices"
	"strconv"
	"strings"
)

// labels are those of a series. Other versions of shunt read their JSON.
type labels struct {
	Local   Party
	Proof   proof
	Remote  remote
	Outcome Outcome
}

// row is a copy of a series.
type row struct {
	Labels labels
	Counts []uint64
}

type family struct{ name, help string }

var (
	requestsName = family{"istio_requests_total", "Requests that have ended."}
	histograms   = [...]struct {
		family
		// divisor turns a sum into the family's unit.
		divisor float64
	}{
		{family{"istio_request_duration_milliseconds", "Time from a request's head to the end of its answer."}, 1000},
		{family{"istio_request_bytes", "Sizes of requests, with their heads."}, 1},
		{family{"istio_response_bytes", "Sizes of answers, with their heads."}, 1},
	}
	tcpNames = [...]family{
		{"istio_tcp_connections_opened_total", "Connections that were opened and not served as HTTP."},
		{"istio_tcp_connections_closed_total", "Those of them that have ended."},
		{"istio_tcp_sent_bytes_total", "Bytes that they have carried to the client."},
		{"istio_tcp_received_bytes_total", "Bytes that they have carried from the client."},
	}
)

// text returns what stands between a series' braces.
func (l *labels) text(cluster string) string {
	var out strings.Builder
	add := func(side, name, value string) {
		out.WriteString("," + side + name + `="`)
		for _, c := range []byte(value) {
			switch c {
			case '\n':
				out.WriteString(`\n`)
			case '\\', '"':
				out.Write([]byte{'\\', c})
			default:
				out.WriteByte(c)
			}
		}
		out.WriteByte('"')
	}
	party := func(side string, p Party, principal string) {
		add(side, "_workload", p.Workload)
		add(side, "_workload_namespace", p.Namespace)
		add(side, "_canonical_service", p.Service)
		add(side, "_canonical_revision", p.Revision)
		add(side, "_app", p.App)
		add(side, "_version", p.Version)
		add(side, "_principal", word(principal))
		if p == nobody {
			add(side, "_cluster", unknown)
		} else {
			add(side, "_cluster", cluster)
		}
	}
	far, o := &l.Remote, l.Outcome
	near, other, security := "source", "destination", unknown
	if far.Inbound {
		near, other, security = other, near, "none"
	}
	if l.Proof.Peer != "" {
		security = "mutual_tls"
	}
	add("", "reporter", near)
	party(near, l.Local, l.Proof.Own)
	party(other, far.Party, l.Proof.Peer)
	add("", "destination_service", far.Called.Host)
	add("", "destination_service_name", far.Called.Name)
	add("", "destination_service_namespace", far.Called.Namespace)
	add("", "request_protocol", protocolNames[o.Protocol])
	if o.Protocol != TCP {
		status := ""
		if o.Protocol == GRPC && o.Code != 0 {
			status = strconv.Itoa(int(o.GRPCStatus))
		}
		add("", "response_code", strconv.Itoa(int(o.Code)))
		add("", "grpc_response_status", status)
	}
	add("", "response_flags", o.Flags.String())
	add("", "connection_security_policy", security)
	return out.String()[1:]
}

// written is a row with the text of its labels.
type written struct {
	labels string
	counts []uint64
}

// WriteText writes the series in Prometheus' text format. The client library would
// hold some 16 KB for each set of labels until the last had been gathered.
func (m *Meter) WriteText(w io.Writer) error {
	rows := m.shown()
	var requests, connections []written
	for i := range rows {
		if r := (written{rows[i].Labels.text(m.opts.Cluster), rows[i].Counts}); rows[i].Labels.Outcome.Protocol == TCP {
			connections = append(connections, r)
		} else {
			requests = append(requests, r)
		}
	}
	for _, list := range [][]written{requests, connections} {
		slices.SortFunc(list, func(a, b written) int { return strings.Compare(a.labels, b.labels) })
	}
	p := page{bufio.NewWriterSize(w, 32<<10)}
	p.family(requestsName, "counter", requests, func(r written) { p.line(requestsName.name, "", r, "", float64(total(r.counts))) })
	var les [sumAt]string
	for i := range les {
		if les[i] = `,le="+Inf"`; i < len(bounds) {
			les[i] = `,le="` + strconv.FormatFloat(float64(bounds[i])/1000, 'f', -1, 64) + `"`
		}
	}
	for i, h := range histograms {
		p.family(h.family, "histogram", requests, func(r written) {
			counts := r.counts[i*histogramSize:]
			for bucket, le := range les {
				p.line(h.name, "_bucket", r, le, float64(sum(counts[:bucket+1])))
			}
			p.line(h.name, "_sum", r, "", float64(counts[sumAt])/h.divisor)
			p.line(h.name, "_count", r, "", float64(total(counts)))
		})
	}
	for i, f := range tcpNames {
		p.family(f, "counter", connections, func(r written) { p.line(f.name, "", r, "", float64(r.counts[i])) })
	}
	return p.Flush()
}

func total(histogram []uint64) uint64 { return sum(histogram[:sumAt]) }

func sum(counts []uint64) (n uint64) {
	for _, count := range counts {
		n += count
	}
	return n
}

// page leaves its errors to Flush.
type page struct{ *bufio.Writer }

func (p page) put(parts ...string) {
	for _, part := range parts {
		_, _ = p.WriteString(part)
	}
}

func (p page) family(f family, kind string, rows []written, write func(written)) {
	if len(rows) > 0 {
		p.put("# HELP ", f.name, " ", f.help, "\n# TYPE ", f.name, " ", kind, "\n")
	}
	for _, r := range rows {
		write(r)
	}
}

func (p page) line(name, suffix string, r written, more string, value float64) {
	p.put(name, suffix, "{", r.labels, more, "} ")
	_, _ = p.Write(append(strconv.AppendFloat(p.AvailableBuffer(), value, 'f', -1, 64), '\n'))
}
