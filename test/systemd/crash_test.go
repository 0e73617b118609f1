//go:build systemd

package systemd

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"shunt/test/harness"
)

// stall has each daemon wait for its settings, until resume is called.
func (s *service) stall() (resume func()) {
	s.t.Helper()
	s.run(fmt.Sprintf("cp %s settings; mkfifo %[1]s.pipe; mv %[1]s.pipe %[1]s", settingsFile))
	return func() {
		s.t.Helper()
		s.run(fmt.Sprintf("exec 3>%s; cp settings %[1]s.new; mv %[1]s.new %[1]s; cat settings >&3", settingsFile))
	}
}

// kill runs a script in which $pid is the daemon, and returns once that has gone.
func (s *service) kill(pid int, script string) {
	s.t.Helper()
	s.run(fmt.Sprintf("pid=%d; %s", pid, script))
	s.await(fmt.Sprintf("! kill -0 %d", pid))
}

var crashes = []string{"kill -KILL $pid", "systemctl kill -s KILL shunt"}

func TestConnectionsWaitForTheNextDaemon(t *testing.T) {
	s := startService(boot(t), current)
	// A crash resets the connections that are kept, and a caller by name waits only as long as its resolver does.
	l := s.startLoad(s.shop, slices.DeleteFunc(slices.Clone(listenerTraffic), func(kind traffic) bool {
		return slices.Contains([]string{"kept", "h2", "new", "tcp"}, kind.name)
	})...)
	l.stop()
	private := s.client("load-private", "PrivateNetwork=yes")
	private.Await(connectedQuery.URL, webAddress)
	waiting := map[*harness.Caller]traffic{private: {"private", connectedQuery, webAddress}}
	for i, kind := range l.kinds {
		waiting[l.callers[i]] = kind
		l.callers[i].Send(kind.request)
	}
	private.Send(connectedQuery)

	for _, crash := range crashes {
		pid := s.status().PID
		resume := s.stall()
		s.kill(pid, crash)
		var answers sync.WaitGroup
		for caller, kind := range waiting {
			answers.Go(func() {
				if result := caller.Send(kind.request); !result.Only(kind.want) {
					t.Errorf("%s, after %s: %+v", kind.name, crash, result)
				}
			})
		}
		metrics := s.start(s.command("curl", "-sfo", "/root/metrics", "http://127.0.0.1:15020/metrics"))
		// The proxy, the gateway and the metrics port, and DNS, have something queued.
		s.await(`test $(ss -Hltn | awk '$2 > 0' | wc -l) = 3; ss -Hlun | awk '$2 > 0' | grep .`)
		resume()
		answers.Wait()
		<-metrics
		s.run("grep -q ^shunt_ metrics; rm metrics")
		s.awaitAnother(pid)
		s.expectSupervised()
	}

	// What is no longer wanted is let go of, whether that happens with a daemon or between two.
	stored := s.stored()
	const sockets = 3 // Of a network namespace.
	awaitStored := func(want int) {
		t.Helper()
		s.await(fmt.Sprintf("test $(systemctl show --value -p NFileDescriptorStore shunt) = %d", want))
	}
	s.client("load-brief", "PrivateNetwork=yes").Await(connectedQuery.URL, webAddress)
	awaitStored(stored + sockets)
	held := s.run("ls /proc/" + s.property("shunt", "MainPID") + "/fd | wc -l")
	s.run("systemctl stop load-brief")
	awaitStored(stored)
	s.await(fmt.Sprintf("test $(ls /proc/%s/fd | wc -l) = $((%s - %d))", s.property("shunt", "MainPID"), held, sockets))

	s.write("/etc/shunt/rules/gateway.yaml", harness.Gateway("0.0.0.0:8080", "10.3.0.1:8080"))
	s.await("curl -sf http://127.0.0.1:8080")
	if journal := s.journal("-u shunt"); strings.Contains(journal, "cannot open a port") {
		t.Errorf("the gateway's last port was in the way of its new one:\n%s", journal)
	}
	pid := s.status().PID
	resume := s.stall()
	s.kill(pid, "kill -KILL $pid; systemctl stop load-private; rm /etc/shunt/rules/gateway.yaml")
	resume()
	awaitStored(stored - sockets - 1)
	s.await("! ss -Hltn | grep :8080")
}

func TestCrashesUnderLoadSkipNoRule(t *testing.T) {
	s := startService(boot(t), current)
	l := s.startLoad(s.shop, byAddress, byName)
	const rounds = 3
	for range rounds {
		for _, crash := range crashes {
			pid := s.status().PID
			took := s.run(fmt.Sprintf(`pid=%d; start=$(date +%%s%%N); %s; tail --pid $pid -s 0.002 -f /dev/null
				curl -sf http://127.0.0.1:15020/readyz >/dev/null; echo $(($(date +%%s%%N) - start))ns`, pid, crash))
			back, err := time.ParseDuration(took)
			harness.Must(t, err)
			t.Logf("back %v after %s", back.Round(time.Millisecond), crash)
			l.awaitMore()
		}
	}
	// A crash resets the one exchange that a sender may have in flight.
	for kind, result := range l.tally() {
		lost := result.Answers["error"]
		if delete(result.Answers, "error"); !result.Only(ruled) || lost > rounds*len(crashes) {
			t.Errorf("%s lost %d requests: %+v", kind, lost, result)
		}
	}
}

func TestProxyDownAppliesIfTheDaemonStaysAway(t *testing.T) {
	s := startService(boot(t), current)
	s.write("/etc/shunt/rules/load.yaml", workload("load", `unit: "load-*"`))
	caller := s.client("load-one")
	isBack := func() {
		t.Helper()
		caller.Await(webURL, ruled)
		// The socket is the same one throughout.
		if result := caller.Send(connectedQuery); !result.Only(webAddress) {
			t.Errorf("a connected socket has lost its resolver: %+v", result)
		}
	}
	isAway := func() {
		t.Helper()
		caller.Await("http://"+webAddress, skipped)
		caller.Expect("dns://"+harness.Resolver+"/"+outsideName, outsideAddress)
		caller.Expect(gatewayURL, "error")
	}
	hasFailed := func(reason string) {
		t.Helper()
		s.await("systemctl is-failed shunt; ! pgrep shunt")
		if status := s.property("shunt", "StatusText"); !strings.Contains(status, reason) {
			t.Errorf("want a status with %q, got %q", reason, status)
		}
		isAway()
	}
	isBack()

	t.Log("a start that hangs")
	pid := s.status().PID
	resume := s.stall()
	s.kill(pid, "kill -KILL $pid")
	isAway()
	resume()
	isBack()

	t.Log("a start that keeps failing")
	pid = s.status().PID
	s.configure("dsn: true")
	s.kill(pid, "systemctl kill -s KILL shunt")
	hasFailed("Failed: " + settingsFile)
	s.expectFailure("systemctl start shunt", "failed")
	hasFailed(`unknown setting "dsn"`)
	s.configure("")
	s.run("systemctl start shunt")
	isBack()

	t.Log("a stop")
	s.run("systemctl stop shunt")
	isAway()
	s.run("systemctl start shunt")
	isBack()

	t.Log("a restart of a daemon that hangs")
	s.replaces("pkill -STOP -P " + s.property("shunt", "MainPID") + "; systemctl restart shunt")
	isBack()

	t.Log("a stop of a daemon that hangs")
	s.write(settingsFile, strings.Replace(s.run("cat "+settingsFile), "10m", "0s", 1))
	s.run("systemctl restart shunt; pkill -STOP -P $(systemctl show --value -p MainPID shunt); systemctl stop shunt; ! pgrep -a shunt")
	isAway()
	s.run("systemctl start shunt")

	t.Log("a binary that cannot be the main process")
	pid = s.status().PID
	s.kill(pid, "mv /usr/bin/shunt .; cp /bin/false /usr/bin/shunt; systemctl kill -s KILL shunt")
	hasFailed("")
}
