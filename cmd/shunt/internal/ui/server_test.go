package ui

import (
	"context"
	"io"
	"io/fs"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"shunt/daemon/admin"
)

func start(t *testing.T, port uint16) *Server {
	t.Helper()
	s, err := Listen(port, true, nil)
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	served, runDir := make(chan error), t.TempDir()
	go func() { served <- s.Serve(ctx, runDir) }()
	t.Cleanup(func() {
		stop()
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	return s
}

func send(t *testing.T, s *Server, method, host, path string) (*http.Response, string) {
	t.Helper()
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(&http.Request{
		Method: method, Host: host, Header: http.Header{}, URL: &url.URL{Scheme: "http", Host: s.listener.Addr().String(), Opaque: path},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response, string(body)
}

func TestOnlyAReadWithTheTokenAndALocalHostIsServed(t *testing.T) {
	s := start(t, 0)
	own := "/" + s.token
	for _, c := range []struct {
		method, host, path string
		want               int
	}{
		{"GET", "", own + "/", 200}, {"HEAD", "", own + "/app.js", 200}, {"GET", "", own, 302},
		{"GET", "localhost:9999", own + "/", 200}, {"GET", "[::1]:1", own + "/", 200}, {"GET", "127.0.0.1", own + "/", 200},
		{"GET", "shunt.test", own + "/", 403}, {"GET", "localhost.shunt.test:80", own + "/", 403}, {"GET", "127.0.0.1.shunt.test", own + "/", 403},
		{"GET", "shunt.test", own, 403}, {"GET", "0.0.0.0", own + "/api/state", 403},
		{"GET", "", "/", 403}, {"GET", "", "/api/state", 403}, {"GET", "", "/app.js", 403}, {"GET", "", own[:20] + "/", 403}, {"GET", "", own + "x/", 403},
		{"POST", "", own + "/api/state", 405}, {"POST", "", own + admin.ReloadPath, 405},
		{"GET", "", own + admin.StatusPath, 404}, {"GET", "", own + "/api" + admin.ObjectsPath, 404}, {"GET", "", own + "/debug/pprof/", 404},
	} {
		response, body := send(t, s, c.method, c.host, c.path)
		if response.StatusCode != c.want || !strings.Contains(response.Header.Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%+v: got %d with %v", c, response.StatusCode, response.Header)
		}
		if c.want == http.StatusForbidden && strings.Contains(body+response.Header.Get("Location"), s.token) {
			t.Errorf("%+v gives the token away", c)
		}
	}
}

func TestEachServerHasItsOwnTokenAndPort(t *testing.T) {
	first := start(t, 0)
	address := netip.MustParseAddrPort(first.listener.Addr().String())
	if second := start(t, address.Port()); !address.Addr().IsLoopback() || second.token == first.token || len(first.token) < 26 {
		t.Errorf("got %s and %s", first.URL(), second.URL())
	}
	if _, err := Listen(address.Port(), false, nil); err == nil {
		t.Error("a port that was asked for and is in use gives no error")
	}
}

func TestFilesNameOnlyEachOther(t *testing.T) {
	s := start(t, 0)
	names, _ := fs.Glob(web, "web/*")
	references := 0
	for _, name := range names {
		response, text := send(t, s, "GET", "", "/"+s.token+strings.TrimPrefix(name, "web"))
		if kind := response.Header.Get("Content-Type"); response.StatusCode != http.StatusOK || !strings.Contains(kind, "/") {
			t.Errorf("%s: got %d and %q", name, response.StatusCode, kind)
		}
		for _, match := range regexp.MustCompile(`(?:from '(?:\./)?|src="|href="|url\()([^#'")][^'")]*)`).FindAllStringSubmatch(text, -1) {
			if _, err := web.ReadFile("web/" + match[1]); err != nil {
				t.Errorf("%s: %v", name, err)
			}
			references++
		}
	}
	if references < len(names) {
		t.Errorf("only %d references were found", references)
	}
}
