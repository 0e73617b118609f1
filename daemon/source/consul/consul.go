// Package consul follows a Consul cluster's configuration entries, catalog and
// health through blocking queries, and delivers them as JSON documents.
//
// One goroutine runs each query. Run alone holds the state: it turns answers
// into changes, and starts and stops queries as services come and go. A query
// that fails changes nothing, so the last state stays through an outage, and
// so does whatever the token may no longer read.
package consul

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/consul/api"

	"shunt/daemon/internal/stale"
	"shunt/daemon/source"
)

// Options say how to reach Consul. Empty fields take the CONSUL_* variables of Consul's own commands.
type Options struct {
	// Address is HOST:PORT, or an http, https or unix URL.
	Address string
	// Token is an ACL token. TokenFile holds one, wins, and is read for each request so that it can be rotated.
	Token, TokenFile string
	// CAFile, CertFile, KeyFile and ServerName are for https, which any of them implies.
	CAFile, CertFile, KeyFile, ServerName string

	Datacenter, Partition string
	// Namespaces are those to follow, or "*" for all. Consul's community edition has none.
	Namespaces []string
	// Node is this machine's name in Consul; only its proxies' upstreams are opened. Empty means the host name.
	Node string

	Logger *slog.Logger
}

const grace = 15 * time.Second

// pace is the timing of queries.
type pace struct {
	wait                   time.Duration // How long Consul holds a blocking query.
	grace                  time.Duration // How much longer an answer may take.
	gap                    time.Duration // The least time between two requests of one query.
	poll                   time.Duration // The gap of a query that does not block.
	minBackoff, maxBackoff time.Duration
}

// Source is a source.Source for one Consul datacenter.
type Source struct {
	opts   Options
	client *api.Client
	http   *http.Client
	pace   pace
	budget budget
	// nodeIsGiven says that the node's name is not merely the host name.
	nodeIsGiven bool

	// hinting says that a service which polls is told when it may have changed.
	hinting  atomic.Bool
	troubles *stale.Tracker
	limited  atomic.Pointer[string]
}

var (
	_ source.Source  = (*Source)(nil)
	_ source.Monitor = (*Source)(nil)
)

// New checks the options and reads the files that they name. It does not connect.
func New(opts Options) (*Source, error) {
	if strings.Contains(opts.Address, "@") && !strings.HasPrefix(opts.Address, "unix://") {
		return nil, errors.New("the Consul address must not hold a user or password; set CONSUL_HTTP_AUTH")
	}
	config := api.DefaultConfig()
	config.Address = cmp.Or(opts.Address, config.Address)
	config.Datacenter, config.Partition = opts.Datacenter, cmp.Or(opts.Partition, config.Partition)
	config.Transport.MaxConnsPerHost, config.Transport.MaxIdleConnsPerHost = maxConnections, maxConnections
	// Over TLS all requests share one connection, which would outlive them if it hung.
	config.Transport.HTTP2 = &http.HTTP2Config{SendPingTimeout: grace, PingTimeout: grace}
	if opts.CAFile+opts.CertFile+opts.KeyFile+opts.ServerName != "" {
		if strings.HasPrefix(config.Address, "http://") {
			return nil, fmt.Errorf("TLS settings are given for Consul, but its address is %s; use https://", config.Address)
		}
		config.Scheme = "https"
		config.TLSConfig = api.TLSConfig{Address: opts.ServerName, CAFile: opts.CAFile, CertFile: opts.CertFile, KeyFile: opts.KeyFile}
	}
	if opts.Token == "" && opts.TokenFile == "" {
		opts.Token, opts.TokenFile = config.Token, config.TokenFile
	}
	config.Token, config.TokenFile = opts.Token, opts.TokenFile
	client, err := api.NewClient(config)
	if err != nil {
		return nil, fmt.Errorf("set up the Consul client: %w", err)
	}
	// A redirect would carry the token to wherever it points.
	config.HttpClient.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

	nodeIsGiven := opts.Node != ""
	if !nodeIsGiven {
		if opts.Node, err = os.Hostname(); err != nil {
			return nil, fmt.Errorf("find this node's name for Consul: %w", err)
		}
	}
	if len(opts.Namespaces) == 0 {
		opts.Namespaces = []string{config.Namespace}
	}
	opts.Logger = cmp.Or(opts.Logger, slog.Default()).With("source", "consul", "address", config.Address)
	return &Source{
		opts: opts, client: client, http: config.HttpClient,
		budget: newBudget(), nodeIsGiven: nodeIsGiven,
		troubles: &stale.Tracker{Log: opts.Logger, Lost: "cannot read from Consul all that is needed; the last state stays", Regained: "Consul answers again"},
		pace: pace{
			wait: 30 * time.Second, grace: grace, gap: 100 * time.Millisecond, poll: 2 * time.Second,
			minBackoff: 250 * time.Millisecond, maxBackoff: 15 * time.Second,
		},
	}, nil
}

// Name returns "consul".
func (*Source) Name() string { return "consul" }

// Run delivers changes until ctx ends. The first batch is the whole state, and is Synced.
func (s *Source) Run(ctx context.Context, deliver source.Sink) error {
	st := &state{Source: s, deliver: deliver, watches: map[query]*watch{}, lists: map[query]*watch{}, answers: make(chan answer)}
	defer s.http.CloseIdleConnections()
	defer st.running.Wait()
	var looks <-chan time.Time
	if s.opts.TokenFile != "" {
		looks = time.Tick(s.pace.poll)
	}
	token, _ := s.token() // The queries report a failure.
	st.reconcile(ctx)
	for {
		select {
		case <-ctx.Done():
			return nil
		case a := <-st.answers:
			st.take(ctx, a)
		case <-looks:
			// Another token may see other things at the same index.
			if rotated, err := s.token(); err == nil && rotated != token {
				token = rotated
				st.refresh(ctx, func(*watch) bool { return true })
			}
		}
	}
}

// token returns the ACL token for the next request.
func (s *Source) token() (string, error) {
	if s.opts.TokenFile == "" {
		return s.opts.Token, nil
	}
	data, err := os.ReadFile(s.opts.TokenFile)
	if err != nil {
		return "", fmt.Errorf("read the ACL token: %w", err)
	}
	token := strings.TrimSpace(string(data))
	if token == "" {
		// Consul would answer an anonymous caller with empty lists.
		return "", fmt.Errorf("the ACL token file %s is empty", s.opts.TokenFile)
	}
	return token, nil
}
