package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

func serve(t *testing.T, secure bool, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	if t.Cleanup(server.Close); secure {
		server.StartTLS()
	} else {
		server.Start()
	}
	return server
}

// TestMain lets the test's binary be a client, whose bare system calls must not share a runtime with a server.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "client" {
		exit(runClient(nil))
	}
	m.Run()
}

func startWorker(t *testing.T) func(o order, url string, count int) (result, error) {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "client")
	cmd.Env = append(os.Environ(), quiet)
	c, err := attach(cmd, func() (process, error) { return 0, cmd.Start() })
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	return func(o order, url string, count int) (result, error) {
		o.Targets, o.Count = []string{url + "/"}, count
		return c.do(o)
	}
}

var loads = map[string]order{
	"HTTP/1.1":   {Job: jobRequests, Connections: 3, Size: 5},
	"large":      {Job: jobRequests, Connections: 2, Size: 300 << 10},
	"closing":    {Job: jobRequests, Connections: 3, Size: 5, Close: true},
	"paced":      {Job: jobPace, Connections: 3, Size: 5, Rate: 10000},
	"HTTP/2":     {Job: jobRequests, Connections: 2, Streams: 4, Size: 40 << 10},
	"gRPC":       {Job: jobRequests, Connections: 2, Streams: 4, Size: 5, GRPC: true},
	"TLS":        {Job: jobSecure, Connections: 3, Size: 5},
	"handshakes": {Job: jobSecure, Connections: 3, Size: 5, Close: true},
}

func answer(w http.ResponseWriter, r *http.Request, status, size int, grpcStatus string) {
	_, _ = io.Copy(io.Discard, r.Body)
	w.Header().Set("Content-Length", fmt.Sprint(size))
	if r.Method == http.MethodPost {
		w.Header().Set(http.TrailerPrefix+"grpc-status", grpcStatus)
	}
	w.WriteHeader(status)
	_, _ = w.Write(make([]byte, size))
}

func TestEachSliceIsExactlyItsWork(t *testing.T) {
	for name, o := range loads {
		t.Run(name, func(t *testing.T) {
			const count = 11
			var served atomic.Int64
			var clients sync.Map
			server := serve(t, o.Job == jobSecure, func(w http.ResponseWriter, r *http.Request) {
				served.Add(1)
				clients.Store(r.RemoteAddr, true)
				if r.Close != o.Close {
					t.Errorf("asked to close: %v", r.Close)
				}
				answer(w, r, http.StatusOK, o.Size, "0")
			})
			work := startWorker(t)
			for range 2 {
				if r, err := work(o, server.URL, count); err != nil || r.Count != count || served.Swap(0) != count {
					t.Fatalf("got %+v, %v", r, err)
				}
			}
			connections := 0
			for range clients.Range {
				connections++
			}
			if kept := connections <= o.Connections; kept == o.Close {
				t.Errorf("%d connections", connections)
			}
		})
	}
}

func TestWrongAnswerFailsTheSlice(t *testing.T) {
	for name, o := range loads {
		faults := map[string]http.HandlerFunc{
			"status": func(w http.ResponseWriter, r *http.Request) { answer(w, r, http.StatusBadGateway, o.Size, "0") },
			"size":   func(w http.ResponseWriter, r *http.Request) { answer(w, r, http.StatusOK, o.Size-1, "0") },
			"cut":    func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		}
		if o.GRPC {
			faults["trailer"] = func(w http.ResponseWriter, r *http.Request) { answer(w, r, http.StatusOK, o.Size, "14") }
		}
		for fault, handler := range faults {
			t.Run(name+"/"+fault, func(t *testing.T) {
				if r, err := startWorker(t)(o, serve(t, o.Job == jobSecure, handler).URL, 1); err == nil {
					t.Errorf("got %+v", r)
				}
			})
		}
	}
}

func TestAnswersThatPassTheProxyByFailTheRow(t *testing.T) {
	var proxied atomic.Int64
	server := serve(t, false, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, "shunt_http_requests_total{route=\"a b\",code=\"200\"} %d\nshunt_http_requests_total{code=\"503\"} %d\n", proxied.Load(), proxied.Load())
	})
	contenders := []contender{tiny.to("shunt", through(&daemon{metrics: server.URL}), ""), tiny.to(direct, via{}, "")}
	for count, fails := range map[int64]bool{1000: false, 999: false, 900: true, 0: true, 2000: true} {
		before, err := proxiedCounts(contenders)
		if err != nil {
			t.Fatal(err)
		}
		proxied.Add(count)
		if err := checkProxied(contenders, before, 1000); (err != nil) != fails {
			t.Errorf("%d of 1000: %v", count, err)
		}
	}
}

func TestFilterForbidsIOUringAlone(t *testing.T) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // The thread ends with its filter.
		if err := errors.Join(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), forbidIOUring()); err != nil {
			t.Error(err)
		}
		for call, forbidden := range map[uintptr]bool{
			unix.SYS_PIDFD_SEND_SIGNAL: false, unix.SYS_IO_URING_SETUP: true, unix.SYS_IO_URING_ENTER: true, unix.SYS_IO_URING_REGISTER: true, unix.SYS_CLOSE_RANGE: false,
		} {
			// These arguments are bad for each of them.
			if _, _, errno := unix.Syscall(call, 1<<30, 0, 0); (errno == unix.EPERM) != forbidden {
				t.Errorf("call %d: %v", call, errno)
			}
		}
	}()
	<-done
}
