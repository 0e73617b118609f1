package daemon

import (
	"errors"
	"net"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"time"

	"shunt/daemon/internal/sockets"
)

const (
	metricsKey = "metrics "
	// portRetry is how often a port is tried while the last daemon lets go of it, and portPatience when that is overdue.
	portRetry    = 20 * time.Millisecond
	portPatience = 5 * time.Second
)

// serveMetrics returns the address that it listens on.
func (d *daemon) serveMetrics(handler http.Handler) (string, error) {
	key, listen := metricsKey+d.MetricsAddr, func() (net.Listener, error) { return sockets.ListenTCP("tcp", d.MetricsAddr) }
	address, err := d.serveHTTP(key, handler, listen)
	if err == nil {
		return address.String(), nil
	}
	// An address such as 127.0.0.1:15020 is in the way of :15020 until this daemon is in charge.
	_, port, _ := net.SplitHostPort(d.MetricsAddr)
	samePort := func(key string) bool { return strings.HasPrefix(key, metricsKey) && strings.HasSuffix(key, ":"+port) }
	if !errors.Is(err, syscall.EADDRINUSE) || !slices.ContainsFunc(d.sockets.Unclaimed(), samePort) {
		return "", err
	}
	server := d.servers[len(d.servers)-1]
	go func() {
		if !d.sockets.AwaitStart() {
			return
		}
		for pause, overdue := portRetry, time.Now().Add(portPatience); d.active.Err() == nil; time.Sleep(pause) {
			if _, err := d.sockets.ServeHTTP(key, listen, server); err == nil {
				return
			} else if pause == portRetry && time.Now().After(overdue) {
				d.Log.Error("cannot open the metrics port; trying again until it is free", "error", err)
				pause = portPatience
			}
		}
	}()
	return d.MetricsAddr, nil
}
