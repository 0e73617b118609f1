package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// requester is a connection that asks for the backend's tiny answer.
type requester struct {
	fd      int
	request []byte
	// due is when the request that is out should have been sent.
	due time.Duration
}

func (r *requester) send() error {
	_, err := transfer(unix.SYS_WRITE, r.fd, r.request)
	return err
}

func (r *requester) receive() error {
	var buffer [1024]byte
	for size := 0; !bytes.HasSuffix(buffer[:size], []byte("hello world\n")); {
		n, err := transfer(unix.SYS_READ, r.fd, buffer[size:])
		if size += n; err != nil || !bytes.HasPrefix(buffer[:size], []byte("HTTP/1.1 200")) {
			return errors.Join(err, fmt.Errorf("the answer is %q", buffer[:size]))
		}
	}
	return nil
}

// open returns connections that have each had one answer.
func open(o order) (all []*requester, err error) {
	for i := range o.Count {
		address := o.Addresses[i%len(o.Addresses)]
		r := &requester{request: []byte("GET / HTTP/1.1\r\nHost: " + address + "\r\n\r\n")}
		if r.fd, err = dial(sockaddr(address)); err == nil {
			err = errors.Join(r.send(), r.receive())
		}
		if err != nil {
			return nil, err
		}
		all = append(all, r)
	}
	return all, nil
}

func hold(o order) (result, error) {
	all, err := open(o)
	return result{Count: float64(len(all))}, err
}

// pace times each request from when it was due, so that a stall counts against all that it delays.
func pace(o order) (result, error) {
	all, err := open(o)
	if err != nil {
		return result{}, err
	}
	poller, err := unix.EpollCreate1(0)
	errs := []error{err, unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0)}
	defer unix.Close(poller)
	free := make(chan *requester, len(all))
	for i, r := range all {
		defer unix.Close(r.fd)
		errs = append(errs, unix.EpollCtl(poller, unix.EPOLL_CTL_ADD, r.fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(i)}))
		free <- r
	}
	if err := errors.Join(errs...); err != nil {
		return result{}, err
	}
	interval := time.Second / time.Duration(o.Rate)
	total := int(o.Length / interval)
	times, events := make([]time.Duration, 0, total), make([]unix.EpollEvent, len(all))
	for began, sent := time.Now(), 0; len(times) < total; {
		wait := time.Second
		if due := time.Duration(sent) * interval; sent < total && len(free) > 0 {
			if wait = due - time.Since(began); wait <= 0 {
				r := <-free
				if r.due, sent = due, sent+1; r.send() != nil {
					return result{}, errors.New("a connection was closed")
				}
				continue
			}
		}
		timeout := unix.NsecToTimespec(int64(wait))
		n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT2, uintptr(poller), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), uintptr(unsafe.Pointer(&timeout)), 0, 0)
		if errno != 0 || n == 0 && wait == time.Second {
			return result{}, fmt.Errorf("no answer for a second, or epoll failed: %w", errno)
		}
		for _, event := range events[:n] {
			r := all[event.Fd]
			if err := r.receive(); err != nil {
				return result{}, err
			}
			times = append(times, time.Since(began)-r.due)
			free <- r
		}
	}
	slices.Sort(times)
	return result{Count: float64(total), Took: o.Length, P50: times[total/2], P99: times[total*99/100]}, nil
}

func download(o order) (result, error) {
	buffer := make([]byte, 256<<10)
	return repeat(o.Length, func() (int, error) {
		response, err := http.Get(o.URL)
		if err != nil {
			return 0, err
		}
		defer response.Body.Close()
		// The wrapper hides Discard's own, smaller buffer.
		n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, response.Body, buffer)
		if err == nil && n != 100<<20 {
			err = fmt.Errorf("%s, with %d bytes", response.Status, n)
		}
		return 1, err
	})
}

func change(o order) (result, error) {
	began := time.Now()
	var err error
	if o.From != "" {
		err = os.Rename(o.From, o.To)
	}
	for answer := ""; err == nil && !strings.HasPrefix(answer, o.Want); {
		if answer, err = fetch(o.URL); time.Since(began) > time.Minute {
			err = errors.New("the change did not arrive")
		}
	}
	return result{Took: time.Since(began)}, err
}
