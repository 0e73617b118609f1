// Package consul follows a Consul cluster's configuration entries, catalog and
// health through blocking queries, and delivers them as JSON documents.
//
// One goroutine runs each query. Run alone holds the state: it turns answers
// into changes, and starts and stops queries as services come and go. A query
// that fails changes nothing, so the last state stays through an outage.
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
	"time"

	"github.com/hashicorp/consul/api"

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

// pace is the timing of queries.
type pace struct {
	wait                   time.Duration // How long Consul holds a blocking query.
	grace                  time.Duration // How much longer an answer may take.
	gap                    time.Duration // The least time between two requests of one query.
	poll                   time.Duration // The gap of a query that does not block.
	minBackoff, maxBackoff time.Duration
}

// An agent allows a client 200 connections by default. Health queries beyond
// maxBlocking poll the agent's cache, and take turns at maxTurns connections.
const (
	maxBlocking = 128
	maxTurns    = 16
)

// Source is a source.Source for one Consul datacenter.
type Source struct {
	opts   Options
	client *api.Client
	http   *http.Client
	pace   pace
	// blocking and turns are semaphores.
	blocking, turns chan struct{}
}

var _ source.Source = (*Source)(nil)

// New checks the options and reads the files that they name. It does not connect.
func New(opts Options) (*Source, error) {
	if strings.Contains(opts.Address, "@") && !strings.HasPrefix(opts.Address, "unix://") {
		return nil, errors.New("the Consul address must not hold a user or password; set CONSUL_HTTP_AUTH")
	}
	config := api.DefaultConfig()
	config.Address = cmp.Or(opts.Address, config.Address)
	config.Datacenter, config.Partition = opts.Datacenter, cmp.Or(opts.Partition, config.Partition)
	config.Transport.MaxIdleConnsPerHost = maxBlocking + maxTurns
	config.Transport.MaxIdleConns = 0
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

	if opts.Node == "" {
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
		blocking: make(chan struct{}, maxBlocking), turns: make(chan struct{}, maxTurns),
		pace: pace{
			wait: 5 * time.Minute, grace: 30 * time.Second, gap: 100 * time.Millisecond, poll: 2 * time.Second,
			minBackoff: 250 * time.Millisecond, maxBackoff: 15 * time.Second,
		},
	}, nil
}

// Name returns "consul".
func (*Source) Name() string { return "consul" }

// Run delivers changes until ctx ends. The first batch is the whole state, and is Synced.
func (s *Source) Run(ctx context.Context, deliver source.Sink) error {
	st := &state{Source: s, deliver: deliver, watches: map[query]*watch{}, answers: make(chan answer)}
	defer s.http.CloseIdleConnections()
	defer st.running.Wait()
	st.reconcile(ctx)
	for {
		select {
		case <-ctx.Done():
			return nil
		case a := <-st.answers:
			st.take(ctx, a)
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
