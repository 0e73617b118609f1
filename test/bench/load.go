package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/url"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// patience is how long a client waits for an answer.
const patience = 20 * time.Second

// link is a connection of a pool. It has no session while it is closed.
type link struct {
	session
	target *url.URL
	fd     int
	// due is when a paced request should have been sent.
	due time.Duration
}

// pool makes a client's HTTP load, with one epoll set and bare system calls. Its connections stay open from one slice to the next.
type pool struct {
	order
	links   []link
	poller  int
	events  []unix.EpollEvent
	in, out []byte
	// unasked is what is left of a slice.
	unasked int
}

func newPool(o order) (p *pool, err error) {
	p = &pool{order: o, links: make([]link, o.Connections), events: make([]unix.EpollEvent, o.Connections), in: make([]byte, 256<<10)}
	for i := range p.links {
		if p.links[i].target, err = url.Parse(o.Targets[i%len(o.Targets)]); err != nil {
			return nil, err
		}
	}
	p.poller, err = unix.EpollCreate1(0)
	return p, err
}

// send writes what is owed on a link, and up to so many requests.
func (p *pool) send(i, most int) (err error) {
	l := &p.links[i]
	if l.session == nil {
		if most == 0 {
			return nil
		}
		if l.fd, err = dial(sockaddr(l.target.Host)); err != nil {
			return err
		}
		l.session = newSession(p.order, l.target)
		if err = unix.EpollCtl(p.poller, unix.EPOLL_CTL_ADD, l.fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(i)}); err == nil && p.Streams > 0 {
			err = unix.SetsockoptInt(l.fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
		}
	}
	for asked := true; asked && most > 0; most-- {
		if p.out, asked = l.ask(p.out); asked {
			p.unasked--
		}
	}
	if err == nil && len(p.out) > 0 {
		_, err = transfer(unix.SYS_WRITE, l.fd, p.out)
	}
	p.out = p.out[:0]
	return err
}

func (p *pool) receive(i int) (answers int, _ error) {
	l := &p.links[i]
	n, err := transfer(unix.SYS_READ, l.fd, p.in)
	if err != nil {
		return 0, err
	}
	if p.out, answers, err = l.take(p.in[:n], p.out); err == nil && answers > 0 && p.Close {
		l.session = nil
		_, _, _ = unix.RawSyscall(unix.SYS_CLOSE, uintptr(l.fd), 0, 0)
	}
	return answers, err
}

func (p *pool) wait(limit time.Duration) ([]unix.EpollEvent, error) {
	timeout := unix.NsecToTimespec(int64(limit))
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT2, uintptr(p.poller), uintptr(unsafe.Pointer(&p.events[0])), uintptr(len(p.events)), uintptr(unsafe.Pointer(&timeout)), 0, 0)
	switch {
	case errno == unix.EINTR:
		return nil, nil
	case errno != 0:
		return nil, errno
	case n == 0 && limit == patience:
		return nil, fmt.Errorf("no answer for %v", patience)
	}
	return p.events[:n], nil
}

// requests sends the next request as soon as a connection has room for it.
func (p *pool) requests(count int) (r result, err error) {
	began := time.Now()
	p.unasked = count
	for i := 0; i < len(p.links) && err == nil; i++ {
		err = p.send(i, p.unasked)
	}
	for err == nil && r.Count < count {
		var events []unix.EpollEvent
		events, err = p.wait(patience)
		for _, event := range events {
			answers, err := p.receive(int(event.Fd))
			if r.Count += answers; err == nil {
				err = p.send(int(event.Fd), p.unasked)
			}
			if err != nil {
				return r, err
			}
		}
	}
	r.Took = time.Since(began)
	return r, err
}

func (p *pool) hold(int) (r result, err error) {
	for i := 0; i < len(p.links) && err == nil; i++ {
		err = p.send(i, 1)
		for answers := 0; answers == 0 && err == nil; r.Count += answers {
			answers, err = p.receive(i)
		}
	}
	return r, err
}

// One part in leadIn of a paced slice is not timed. In it caches fill and the last contender falls quiet.
const leadIn = 10

// pace times each request from when it was due, so that a stall counts against all that it delays.
func (p *pool) pace(count int) (result, error) {
	if err := unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0); err != nil {
		return result{}, err
	}
	free := make(chan int, len(p.links))
	for i := range p.links {
		free <- i
	}
	gap, times, began := time.Second/time.Duration(p.Rate), make([]time.Duration, 0, count), time.Now()
	for p.unasked = count; len(times) < count; {
		limit := patience
		if due := time.Duration(count-p.unasked) * gap; p.unasked > 0 && len(free) > 0 {
			if limit = due - time.Since(began); limit <= 0 {
				i := <-free
				p.links[i].due = due
				if err := p.send(i, 1); err != nil {
					return result{}, err
				}
				continue
			}
		}
		events, err := p.wait(limit)
		if err != nil {
			return result{}, err
		}
		for _, event := range events {
			if answers, err := p.receive(int(event.Fd)); err != nil {
				return result{}, err
			} else if answers > 0 {
				times = append(times, time.Since(began)-p.links[event.Fd].due)
				free <- int(event.Fd)
			}
		}
	}
	times = times[count/leadIn:]
	slices.Sort(times)
	prompt, _ := slices.BinarySearch(times, time.Millisecond)
	n := len(times)
	return result{Count: count, Took: time.Duration(count) * gap, P50: times[n/2], P99: times[n*99/100], Late: float64(n-prompt) / float64(n)}, nil
}

// forgetful takes session tickets and never offers one, so that each handshake is a full one.
type forgetful struct{}

func (forgetful) Get(string) (*tls.ClientSessionState, bool) { return nil, false }
func (forgetful) Put(string, *tls.ClientSessionState)        {}

// secureLink is a TLS connection, which needs a goroutine of its own.
type secureLink struct {
	session
	conn    *tls.Conn
	in, out []byte
}

func (l *secureLink) exchange(o order, target *url.URL) (err error) {
	if l.conn == nil {
		// Every server is held to one key exchange. Its certificate is the benchmark's own.
		config := &tls.Config{InsecureSkipVerify: true, MinVersion: tls.VersionTLS13, CurvePreferences: []tls.CurveID{tls.X25519}, ClientSessionCache: forgetful{}}
		if l.conn, err = tls.Dial("tcp", target.Host, config); err != nil {
			return err
		}
		l.session = newSession(o, target)
	}
	l.out, _ = l.ask(l.out[:0])
	if err = l.conn.SetDeadline(time.Now().Add(patience)); err == nil {
		_, err = l.conn.Write(l.out)
	}
	for answers := 0; answers == 0 && err == nil; {
		var n int
		// The last bytes may come with the end of the stream.
		if n, err = l.conn.Read(l.in); n > 0 && (err == nil || errors.Is(err, io.EOF)) {
			_, answers, err = l.take(l.in[:n], nil)
		}
	}
	if o.Close {
		l.conn.Close()
		l.conn = nil
	}
	return err
}

func secureRequests(o order) (worker, error) {
	links := make([]secureLink, o.Connections)
	for i := range links {
		links[i].in = make([]byte, 16<<10)
	}
	target, err := url.Parse(o.Targets[0])
	return func(count int) (r result, err error) {
		var asked, answered atomic.Int64
		began, done := time.Now(), make(chan error)
		for i := range links {
			go func() {
				var err error
				for err == nil && asked.Add(1) <= int64(count) {
					err = links[i].exchange(o, target)
					answered.Add(1)
				}
				done <- err
			}()
		}
		for range links {
			if failure := <-done; failure != nil {
				err = failure
			}
		}
		return result{Count: int(answered.Load()), Took: time.Since(began)}, err
	}, err
}
