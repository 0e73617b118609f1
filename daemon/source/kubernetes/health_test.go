package kubernetes

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"testing"
	"time"

	"shunt/daemon/source"
)

// standIn is an API server that has one Service and no CRD, and speaks only JSON over HTTP/1.1. test/kube has the same cases against a real one.
type standIn struct {
	mu      sync.Mutex
	version int // Of the Service, whose port it also is.
	changed chan struct{}
	// status, if set, answers the requests whose path ends with refused.
	status  int
	refused string
	// hangs makes every connection that carries a request dead, for good.
	hangs bool
	dead  map[net.Conn]bool
	open  map[net.Conn]bool
}

type connKey struct{}

var kinds = map[string]string{
	"namespaces": "Namespace", "nodes": "Node", "services": "Service", "endpointslices": "EndpointSlice", "pods": "Pod",
	"customresourcedefinitions": "CustomResourceDefinition",
}

func (a *standIn) do(change func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	change()
	close(a.changed)
	a.changed = make(chan struct{})
}

func (a *standIn) refuse(status int, suffix string) {
	a.do(func() { a.status, a.refused = status, suffix })
}

// killConnections is a firewall that has forgotten them.
func (a *standIn) killConnections() {
	for conn := range a.open {
		a.dead[conn] = true
	}
}

func (a *standIn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	conn, params := r.Context().Value(connKey{}).(net.Conn), r.URL.Query()
	a.mu.Lock()
	a.open[conn], a.dead[conn] = true, a.dead[conn] || a.hangs
	dead, status, version := a.dead[conn], a.status, a.version
	if !strings.HasSuffix(r.URL.Path, a.refused) {
		status = 0
	}
	a.mu.Unlock()
	if params.Has("sendInitialEvents") && status == 0 {
		status = http.StatusUnprocessableEntity
	}
	w.Header().Set("Content-Type", "application/json")
	switch kind := kinds[path.Base(r.URL.Path)]; {
	case dead:
		<-r.Context().Done()
	case status != 0:
		http.Error(w, "no", status)
	case kind == "":
		_, _ = io.WriteString(w, "{}")
	case params.Has("watch"):
		a.watch(w, r, conn, kind)
	default:
		items := map[string]string{"Service": serviceAt(version)}
		fmt.Fprintf(w, `{"apiVersion": "v1", "kind": "%sList", "metadata": {"resourceVersion": "%d"}, "items": [%s]}`, kind, version, items[kind])
	}
}

func (a *standIn) watch(w http.ResponseWriter, r *http.Request, conn net.Conn, kind string) {
	timeout, _ := time.ParseDuration(r.URL.Query().Get("timeoutSeconds") + "s")
	ended := time.After(timeout)
	for seen := r.URL.Query().Get("resourceVersion"); ; {
		a.mu.Lock()
		version, changed, dead := a.version, a.changed, a.dead[conn]
		a.mu.Unlock()
		if kind == "Service" && !dead && fmt.Sprint(version) != seen {
			seen = fmt.Sprint(version)
			fmt.Fprintf(w, `{"type": "MODIFIED", "object": %s}`, serviceAt(version))
		}
		w.(http.Flusher).Flush()
		select {
		case <-changed:
		case <-ended:
			if !dead {
				return
			}
		case <-r.Context().Done():
			return
		}
	}
}

func serviceAt(version int) string {
	return fmt.Sprintf(`{"apiVersion": "v1", "kind": "Service", "metadata": {"name": "web", "namespace": "shop", "resourceVersion": "%[1]d"},
		"spec": {"clusterIP": "10.96.0.1", "ports": [{"port": %[1]d}]}}`, version)
}

// following is a Source that runs against a standIn.
type following struct {
	*running
	api    *standIn
	server *httptest.Server
}

func follow(t *testing.T, adjust func(*following)) *following {
	t.Parallel()
	f := &following{api: &standIn{version: 8000, changed: make(chan struct{}), dead: map[net.Conn]bool{}, open: map[net.Conn]bool{}}}
	f.server = httptest.NewUnstartedServer(f.api)
	f.server.Config.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		return context.WithValue(ctx, connKey{}, conn)
	}
	f.server.Start()
	t.Cleanup(f.server.Close)
	f.running = newRunning(t, fmt.Appendf(nil, `{apiVersion: v1, kind: Config, current-context: c,
		contexts: [{name: c, context: {cluster: c}}], clusters: [{name: c, cluster: {server: %q}}]}`, f.server.URL))
	f.pace.pulse = 500 * time.Millisecond
	adjust(f)
	f.run()
	return f
}

func (f *following) hasPort(port int) bool {
	return strings.Contains(f.inputs["Service/shop/web"], fmt.Sprint(port))
}

// untilFollows changes the Service, and waits for that to arrive and for the source to call itself well.
func (f *following) untilFollows(port int) {
	f.t.Helper()
	f.api.do(func() { f.api.version = port })
	f.until(fmt.Sprint("the port ", port), func() bool { return f.synced && f.hasPort(port) && f.Health() == source.Health{} })
}

func TestStaleWhileRefused(t *testing.T) {
	for name, c := range map[string]struct {
		status         int
		suffix, reason string
		cause          source.Cause
	}{
		"a server in trouble":   {http.StatusServiceUnavailable, "", "unable to handle", source.Unreachable},
		"a token that expired":  {http.StatusUnauthorized, "", "credentials", source.Denied},
		"one resource revoked":  {http.StatusForbidden, "services", " services", source.Denied},
		"all resources revoked": {http.StatusForbidden, "es", "", source.Denied},
	} {
		t.Run(name, func(t *testing.T) {
			f := follow(t, func(f *following) {
				if c.suffix == "services" { // Only the short watch would be renewed in time.
					f.pace.watch = f.pace.pulse
				}
			})
			f.untilFollows(8080)
			f.untilFollows(8001)             // This one has come by a watch.
			f.api.refuse(c.status, c.suffix) // The open watches go on, as a real server's do.
			f.untilStale(c.cause, c.reason)
			equal(t, "Services", f.names("Service/"), "Service/shop/web")
			f.api.refuse(0, "")
			f.untilFollows(8002)
		})
	}
}

func TestStaleFromTheStart(t *testing.T) {
	f := follow(t, func(f *following) { f.api.refuse(http.StatusForbidden, "pods") })
	f.untilStale(source.Denied, " pods")
	f.api.refuse(0, "")
	f.untilFollows(8001)
}

func TestStaleWhileOneWatchCannotResume(t *testing.T) {
	f := follow(t, func(*following) {})
	f.untilFollows(8001)
	f.api.refuse(http.StatusInternalServerError, "services")
	f.server.CloseClientConnections()
	f.untilStale(source.Unreachable, " services")
	f.api.refuse(0, "")
	f.untilFollows(8002)
}

func TestStaleWhileTheServerHangs(t *testing.T) {
	f := follow(t, func(f *following) { f.pace.answer, f.silence.limit = time.Second, time.Hour })
	f.untilFollows(8001)
	f.api.do(func() { f.api.hangs = true; f.api.killConnections() })
	f.untilStale(source.Unreachable, "does not answer")
	f.api.do(func() { f.api.hangs = false })
	f.untilFollows(8002)
}

func TestASilentWatchIsOpenedAgain(t *testing.T) {
	f := follow(t, func(f *following) { f.pace.pulse, f.silence.limit = time.Hour, 2*time.Second })
	f.untilFollows(8001)
	f.untilFollows(8002) // This one has come by a watch.
	f.api.do(f.api.killConnections)
	f.untilFollows(8003)
}
