package ratelimit

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"shunt/config/model"
)

// service is a rate limit service that acts on the value of the first entry.
type service struct {
	rls.UnimplementedRateLimitServiceServer
	*grpc.Server
	address string
	calls   chan *rls.RateLimitRequest
}

func startService(t *testing.T, address string) *service {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	s := &service{Server: grpc.NewServer(), address: listener.Addr().String(), calls: make(chan *rls.RateLimitRequest, 1000)}
	rls.RegisterRateLimitServiceServer(s.Server, s)
	go func() { _ = s.Serve(listener) }()
	t.Cleanup(s.Stop)
	return s
}

func (s *service) ShouldRateLimit(ctx context.Context, req *rls.RateLimitRequest) (*rls.RateLimitResponse, error) {
	s.calls <- req
	res := &rls.RateLimitResponse{OverallCode: rls.RateLimitResponse_OK, RawBody: []byte("ignored")}
	switch value := req.Descriptors[0].Entries[0].Value; {
	case strings.HasPrefix(value, "over"):
		res.OverallCode = rls.RateLimitResponse_OVER_LIMIT
		res.Statuses = []*rls.RateLimitResponse_DescriptorStatus{{Code: res.OverallCode}}
	case value == "error":
		return nil, status.Error(codes.Unavailable, "redis is down")
	case value == "slow":
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return res, nil
}

func TestEveryActionReachesTheService(t *testing.T) {
	s := startService(t, "127.0.0.1:0")
	r := newRig(t, s.address)
	absent := []model.HeaderMatch{{Name: "absent"}}
	holds := request().Holds(absent)
	r.rule.RateLimits = []model.RateLimit{
		always(model.RateLimitAction{Key: "generic_key", Value: "all"}, header("user"), header(":method")),
		always(header("user"), header("absent")),
		always(model.RateLimitAction{Key: "remote_address", Source: model.FromRemoteIP}),
		always(model.RateLimitAction{Key: "destination_cluster", Source: model.FromDestination, Value: "envoy."}),
		always(model.RateLimitAction{Key: "source_cluster", Source: model.FromCaller, Value: "front"}),
		always(model.RateLimitAction{Key: "header_match", Source: model.FromHeaderMatch, Value: "yes", Headers: absent, Expect: holds}),
		always(model.RateLimitAction{Key: "header_match", Source: model.FromHeaderMatch, Value: "no", Headers: absent, Expect: !holds}),
	}
	check := func(remote, source string) {
		t.Helper()
		call := <-s.calls
		var got []string
		for _, descriptor := range call.Descriptors {
			var entries []string
			for _, e := range descriptor.Entries {
				entries = append(entries, e.Key+"="+e.Value)
			}
			got = append(got, strings.Join(entries, ","))
		}
		want := []string{"generic_key=all,user=ann,:method=GET", "remote_address=" + remote, "destination_cluster=reviews", "source_cluster=" + source, "header_match=yes"}
		if call.Domain != "edge" || !slices.Equal(got, want) {
			t.Errorf("domain %q, descriptors %q; want %q", call.Domain, got, want)
		}
	}
	r.over(request("user=ann"))
	check("10.0.0.7", "front")

	req := request("user=ann", "x-forwarded-for=192.0.2.1, 192.0.2.9")
	req.Caller.Labels = model.Labels{"app": "web"}
	r.over(req)
	check("192.0.2.9", "web")
}

func TestTheServiceDecides(t *testing.T) {
	s := startService(t, "127.0.0.1:0")
	r := newRig(t, s.address, &limit{Key: "user", Unit: time.Second})
	r.expect(t, 10)
	if len(s.calls) != 0 {
		t.Error("a request with no descriptor made a call")
	}
	r.expect(t, 10, "user=ann")
	r.expect(t, 0, "user=over")
	r.expect(t, 0, "user=over\xff")
	if r.Failures() != 0 {
		t.Errorf("%d failures", r.Failures())
	}

	own := startService(t, "127.0.0.1:0")
	r.options.RateLimitStages[0].Service = own.address
	if r.expect(t, 0, "user=over"); len(own.calls) != 10 {
		t.Errorf("the stage's own service got %d calls", len(own.calls))
	}
}

// reservedAddress can be listened on, and no other process is given its port while nobody does.
func reservedAddress(t *testing.T) string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Close(fd) })
	err = errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, nameErr := unix.Getsockname(fd)
	if err = errors.Join(err, nameErr); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprint("127.0.0.1:", bound.(*unix.SockaddrInet4).Port)
}

func TestFailsOpenAndRecovers(t *testing.T) {
	s := startService(t, reservedAddress(t))
	r := newRig(t, s.address)
	r.expect(t, 10, "user=error")
	s.Stop()
	r.expect(t, 10, "user=over")
	if r.Failures() != 20 {
		t.Errorf("%d failures, want 20", r.Failures())
	}
	startService(t, s.address)
	r.expect(t, 0, "user=over")
	r.Close()
	r.expect(t, 10, "user=over")
}

func TestTimeoutBoundsTheWait(t *testing.T) {
	mute, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer mute.Close()
	for name, address := range map[string]string{"slow": startService(t, "127.0.0.1:0").address, "mute": mute.Addr().String()} {
		r := newRig(t, address)
		// Neither ever answers, so only a timeout ends a call, and only the stage's makes it this long.
		const timeout = 3 * defaultTimeout
		r.options.RateLimitStages[0].Timeout = timeout
		start := time.Now()
		r.expect(t, 10, "user=slow")
		if took := time.Since(start); took < 10*timeout || r.Failures() != 10 {
			t.Errorf("%s: ten calls took %v, and %d failed", name, took, r.Failures())
		}
	}
}

func TestMalformedAnswersAreFailures(t *testing.T) {
	for _, frame := range []string{"", "\x00\x00\x00", "\x01\x00\x00\x00\x02\x08\x02", "\x00\x00\x00\x00\x09\x08\x02", "\x00\x00\x00\x00\x03\x08\x02\x12"} {
		if over, err := readVerdict([]byte(frame)); over || err == nil {
			t.Errorf("%q gave %v, %v", frame, over, err)
		}
	}
}
