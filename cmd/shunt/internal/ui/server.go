// Package ui serves the page of "shunt ui".
//
// It forwards no request. Each of its routes asks the daemon fixed questions, all of them by GET,
// and shapes the answers so that the page gets little however many services there are.
package ui

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"strconv"
	"strings"
	"syscall"
	"time"

	"shunt/daemon/admin"
	"shunt/internal/inspect"
)

//go:embed web
var web embed.FS

// UsualPort is the one that is tried first.
const UsualPort = 15080

// policy lets the page load only its own files, and turns any use of a text as markup into an error.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Explainer answers the page's form, by the daemon of a run folder.
type Explainer func(ctx context.Context, runDir string, form url.Values) (inspect.Answer, error)

// Server is the page, on a port of loopback.
type Server struct {
	listener net.Listener
	token    string
	explain  Explainer
}

// Listen opens a port. With orAny, it takes a free one if that is in use.
func Listen(port uint16, orAny bool, explain Explainer) (*Server, error) {
	listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
	if orAny && errors.Is(err, syscall.EADDRINUSE) {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return nil, err
	}
	return &Server{listener, rand.Text(), explain}, nil
}

// URL holds the token in its path. A cookie would go to every other port of the browser's machine too.
func (s *Server) URL() string { return fmt.Sprintf("http://%s/%s/", s.listener.Addr(), s.token) }

// Serve shows the daemon of a run folder until the context ends, and then closes the port.
func (s *Server) Serve(ctx context.Context, runDir string) error {
	server := &http.Server{
		Handler: s.guard(s.routes(ctx, runDir)), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(s.listener); ctx.Err() == nil {
		return err
	}
	return nil
}

func (s *Server) guard(next http.Handler) http.Handler {
	next = http.StripPrefix("/"+s.token, next)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", policy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cross-Origin-Opener-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		token, _, hasSlash := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
		switch {
		case !isLoopback(r.Host):
			http.Error(w, "This page is served only as localhost or 127.0.0.1. From elsewhere, forward its port.", http.StatusForbidden)
		case subtle.ConstantTimeCompare([]byte(token), []byte(s.token)) != 1:
			http.Error(w, `Open the whole URL that "shunt ui" printed. Its token is new at each start.`, http.StatusForbidden)
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			header.Set("Allow", "GET, HEAD")
			http.Error(w, "This page changes nothing.", http.StatusMethodNotAllowed)
		case !hasSlash:
			http.Redirect(w, r, "/"+s.token+"/", http.StatusFound)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// isLoopback takes any port, since a forwarded one differs. A name that someone else's DNS could aim here is refused.
func isLoopback(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	address, err := netip.ParseAddr(name)
	return strings.EqualFold(name, "localhost") || err == nil && address.IsLoopback()
}

func (s *Server) routes(ctx context.Context, runDir string) http.Handler {
	mux, m := http.NewServeMux(), &monitor{life: ctx, runDir: runDir}
	mux.HandleFunc("/", serveFile)
	mux.Handle("/api/state", admin.JSON(m.state))
	mux.Handle("/api/flows", flows(runDir))
	mux.Handle("/api/workloads", admin.JSON(func(r *http.Request) ([]string, error) {
		workloads, err := ask[[]admin.Workload](r.Context(), runDir, admin.WorkloadsPath)
		names := []string{}
		for _, w := range workloads {
			if w.Skipped == "" {
				names = append(names, w.Name)
			}
		}
		return names, err
	}))
	mux.Handle("/api/explain", admin.JSON(func(r *http.Request) (explanation, error) {
		answer, err := s.explain(r.Context(), runDir, r.URL.Query())
		if err != nil {
			return explanation{Error: err.Error()}, nil
		}
		return explanation{Answer: &answer}, nil
	}))
	return mux
}

// explanation has an Error for a form that is wrong, and for a daemon that is away.
type explanation struct {
	Answer *inspect.Answer `json:"answer,omitempty"`
	Error  string          `json:"error,omitempty"`
}

// serveFile names each type itself, since a machine's own table may be wrong or missing.
func serveFile(w http.ResponseWriter, r *http.Request) {
	name := r.URL.Path
	if name == "/" {
		name = "/index.html"
	}
	text, err := web.ReadFile("web" + name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	kind := map[string]string{".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}[path.Ext(name)]
	w.Header().Set("Content-Type", kind+"; charset=utf-8")
	w.Header().Set("Content-Length", strconv.Itoa(len(text)))
	_, _ = w.Write(text)
}

// patience is how long the daemon may be silent before the page says so.
const patience = 6 * time.Second

func ask[T any](ctx context.Context, runDir, path string) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return admin.Call[T](ctx, runDir, http.MethodGet, path)
}
