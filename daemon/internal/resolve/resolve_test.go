package resolve

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"shunt/config/model"
	"shunt/config/plan"
)

func addrs(text string) (list []netip.Addr) {
	for word := range strings.FieldsSeq(text) {
		list = append(list, netip.MustParseAddr(word))
	}
	return list
}

// follow returns a cluster that has a host name, with the answers.
func follow(r *Resolver, patience time.Duration) *plan.Cluster {
	lookup := plan.Endpoint{Hostname: "db.test", Address: netip.AddrPortFrom(netip.Addr{}, 80), Weight: 1}
	changes := map[plan.ClusterID]*plan.Cluster{"db": {ID: "db", Lookups: []plan.Endpoint{lookup}}}
	r.Follow(changes, patience)
	return changes["db"]
}

func expect(t *testing.T, cluster *plan.Cluster, want string) {
	t.Helper()
	var got []string
	for _, endpoint := range cluster.Endpoints {
		got = append(got, endpoint.Address.String())
	}
	if strings.Join(got, " ") != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func TestFollowsAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answer atomic.Value
		var lookups atomic.Int32
		r := New(Options{Interval: time.Minute, Log: slog.New(slog.DiscardHandler), Lookup: func(context.Context, string) ([]netip.Addr, error) {
			if lookups.Add(1); answer.Load() == "" {
				return nil, errors.New("no answer")
			}
			return addrs(answer.Load().(string)), nil
		}})
		defer r.Close()
		next := func(text string) []*plan.Cluster {
			answer.Store(text)
			time.Sleep(time.Minute + time.Second)
			clusters, _ := r.Refreshed()
			return clusters
		}
		answer.Store("10.0.0.2 10.0.0.1")
		expect(t, follow(r, time.Second), "10.0.0.1:80 10.0.0.2:80")
		r.Refreshed()
		if len(next("10.0.0.1 10.0.0.2"))+len(next("")) > 0 {
			t.Error("a rotation or a failure counted as a change")
		}
		expect(t, follow(r, 0), "10.0.0.1:80 10.0.0.2:80")
		expect(t, next("10.0.0.3")[0], "10.0.0.3:80")

		r.Follow(map[plan.ClusterID]*plan.Cluster{"db": nil}, 0)
		before := lookups.Load()
		if next("10.0.0.4"); lookups.Load() != before {
			t.Error("a name that no cluster uses is still looked up")
		}
	})
}

func TestSilentServerDelaysAPlanOnlySoLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for known, wait := range map[string]time.Duration{"": time.Second, "10.0.0.9": 0} {
			r := New(Options{
				Interval: time.Minute, Log: slog.Default(), Known: map[string][]netip.Addr{"db.test": addrs(known)},
				Lookup: func(ctx context.Context, _ string) ([]netip.Addr, error) { <-ctx.Done(); return nil, ctx.Err() },
			})
			start := time.Now()
			got := follow(r, time.Second).Endpoints
			if time.Since(start) != wait || len(got) != len(addrs(known)) {
				t.Errorf("knowing %q: %v after %v", known, got, time.Since(start))
			}
			r.Close()
		}
	})
}

func TestChoose(t *testing.T) {
	for _, c := range []struct {
		answer string
		opts   model.DNSOptions
		want   string
	}{
		{"10.0.0.1 10.0.0.2 fd00::1", model.DNSOptions{}, "[10.0.0.1 10.0.0.2]"},
		{"10.0.0.1 10.0.0.2", model.DNSOptions{FirstOnly: true}, "[10.0.0.1]"},
		{"fd00::1", model.DNSOptions{}, "[fd00::1]"},
		{"fd00::1", model.DNSOptions{Family: model.OnlyIPv4, FirstOnly: true}, "[]"},
		{"10.0.0.1 fd00::1", model.DNSOptions{Family: model.PreferIPv6}, "[fd00::1]"},
		{"10.0.0.1", model.DNSOptions{Family: model.OnlyIPv6}, "[]"},
	} {
		if got := fmt.Sprint(choose(addrs(c.answer), c.opts)); got != c.want {
			t.Errorf("%s with %+v: got %s, want %s", c.answer, c.opts, got, c.want)
		}
	}
}
