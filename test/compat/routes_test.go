//go:build compat

package compat

import (
	"context"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"testing"

	"shunt/test/harness"
)

// offerOfRoutes finds which paths the admin socket and the metrics port answer, and with what.
// The one route that takes no GET is tried by the release's "shunt exec", in the upgrade tests.
func (s *showroom) offerOfRoutes(paths []string) offer {
	found := offer{}
	for name, at := range map[string][2]string{"admin": {"unix", filepath.Join(s.RunDir, "admin.sock")}, "public": {"tcp", s.Status().Metrics}} {
		client := http.Client{Timeout: harness.Patience, Transport: &http.Transport{
			DisableKeepAlives: true,
			DialContext: func(context.Context, string, string) (conn net.Conn, err error) {
				err = s.Netns.Do(func() (err error) {
					conn, err = net.Dial(at[0], at[1])
					return err
				})
				return conn, err
			},
		}}
		for _, path := range paths {
			response, err := client.Get("http://shunt" + path + "?seconds=1") // A profile takes that long.
			harness.Must(s.t, err)
			kind := response.Header.Get("Content-Type")
			if response.StatusCode == http.StatusOK {
				found.add("%s %s", name, path)
			}
			if kind == "application/json" {
				body, err := io.ReadAll(response.Body)
				harness.Must(s.t, err)
				found.addShape(s.t, name+" "+path, string(body))
			}
			_ = response.Body.Close()
		}
	}
	return found
}

func TestRoutesRemain(t *testing.T) {
	s := newShowroom(t)
	s.open(released(t))
	// A daemon does not list its routes, so it is asked for whatever in its sources looks like a path.
	paths := inSources(t, *releasedTree, `"(?:GET )?(/[a-z][a-z0-9/]*)"`, "daemon")
	before := s.offerOfRoutes(paths)
	before.require(t, "admin /v1/flows", "admin /debug/pprof/trace", "admin /v1/counters: .Counters[].Count is a float64", "public /readyz")
	s.open(harness.Binary())
	harness.Eventually(t, func() error { return before.lost(s.offerOfRoutes(paths)) })
}
