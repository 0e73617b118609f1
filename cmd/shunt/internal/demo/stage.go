package demo

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"shunt/examples"
)

// stage is the backends and the daemon, in the tour's namespaces.
type stage struct {
	rules string
	// What the HTTP backends have seen: all requests, those for /flaky, and the 503s that they sent.
	requests, flaky, failures atomic.Int64
}

// startBackends serves both versions of both services until the process ends.
func (s *stage) startBackends() error {
	lo, err := netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	if lo.Attrs().Flags&net.FlagUp != 0 {
		return errors.New("the tour runs only in a new network namespace")
	}
	if err := netlink.LinkSetUp(lo); err != nil {
		return err
	}
	for version, ip := range map[string]string{"v1": "10.1.0.1", "v2": "10.1.0.2"} {
		if err := netlink.AddrAdd(lo, &netlink.Addr{IPNet: netlink.NewIPNet(net.ParseIP(ip))}); err != nil {
			return err
		}
		db, dbErr := net.Listen("tcp", ip+":5432")
		web, webErr := net.Listen("tcp", ip+":8080")
		if err := errors.Join(dbErr, webErr); err != nil {
			return err
		}
		go serveDB(db, version)
		go func() { _ = http.Serve(web, s.web(version)) }()
	}
	return nil
}

func serveDB(listener net.Listener, version string) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		fmt.Fprintln(conn, version, conn.RemoteAddr())
		_ = conn.Close()
	}
}

func (s *stage) web(version string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if s.requests.Add(1); r.URL.Path == "/flaky" && s.flaky.Add(1)%2 == 1 {
			s.failures.Add(1)
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprint(w, version)
	}
}

// startDaemon returns once the daemon steers by the demo's rules.
func (s *stage) startDaemon(ctx context.Context, dir string) (stop func() error, err error) {
	s.rules = filepath.Join(dir, "rules")
	files, err := fs.Sub(examples.Demo, "demo")
	if err != nil {
		return nil, err
	}
	if err := os.CopyFS(s.rules, files); err != nil {
		return nil, err
	}
	running, cancel := context.WithCancel(ctx)
	var failure error
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		failure = run(shunt(running, "run", "--config", s.rules, "--log-level", "error"))
	}()
	stop = func() error {
		cancel()
		<-exited
		return run(shunt(context.WithoutCancel(ctx), "cleanup"))
	}
	for deadline := time.After(3 * patience); shunt(ctx, "status").Run() != nil; {
		select {
		case <-exited:
			cancel()
			return nil, fmt.Errorf("the daemon did not start: %w", failure)
		case <-deadline:
			return nil, errors.Join(errors.New("the daemon did not get ready"), stop())
		case <-time.After(20 * time.Millisecond):
		}
	}
	return stop, nil
}

// send runs a client as a workload.
func (*stage) send(ctx context.Context, o order) (t tally, err error) {
	input, err := json.Marshal(o)
	if err != nil {
		return t, err
	}
	var output bytes.Buffer
	args := []string{"exec"}
	if o.App != "" {
		args = append(args, "--namespace", o.Namespace, "--label", "app="+o.App)
	}
	client := shunt(ctx, append(args, "--", self, "demo", "--"+StageFlag, stageClient)...)
	client.Stdin, client.Stdout = bytes.NewReader(input), &output
	if err := run(client); err != nil {
		return t, fmt.Errorf("the client failed: %w", err)
	}
	return t, json.Unmarshal(output.Bytes(), &t)
}

// edit replaces pairs of texts in a rule file.
func (s *stage) edit(name string, oldNew ...string) error {
	path := filepath.Join(s.rules, name)
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, []byte(strings.NewReplacer(oldNew...).Replace(string(text))), 0o600)
}
