package harm

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"shunt/test/harness"
)

// callerArgument makes the test binary a process that makes the calls on its standard input.
const callerArgument = "make-calls"

type caller struct {
	t        *testing.T
	calls    *json.Encoder
	outcomes *json.Decoder
}

func startCaller(t *testing.T, n *harness.Node, wrapper ...string) *caller {
	self, err := os.Executable()
	harness.Must(t, err)
	args := slices.Concat(wrapper, []string{self, callerArgument})
	cmd := exec.Command(args[0], args[1:]...)
	calls, err := cmd.StdinPipe()
	harness.Must(t, err)
	outcomes, err := cmd.StdoutPipe()
	harness.Must(t, err)
	n.Spawn(cmd)
	return &caller{t, json.NewEncoder(calls), json.NewDecoder(outcomes)}
}

func (p *caller) make(c call) (o outcome) {
	p.t.Helper()
	harness.Must(p.t, p.calls.Encode(c))
	harness.Must(p.t, p.outcomes.Decode(&o))
	return o
}

func runCaller() {
	for decoder := json.NewDecoder(os.Stdin); ; {
		var c call
		if decoder.Decode(&c) != nil {
			return
		}
		o, err := c.run()
		if errno, ok := errors.AsType[syscall.Errno](err); ok {
			err = errno
		}
		if err != nil {
			o = outcome{Error: err.Error()}
		}
		_ = json.NewEncoder(os.Stdout).Encode(o)
	}
}

func linkIndex(name string) int {
	if link, err := net.InterfaceByName(name); err == nil {
		return link.Index
	}
	return 0
}

func (c call) sockaddr(a netip.AddrPort) unix.Sockaddr {
	if a.Addr().Is4() && !c.Mapped {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port()), ZoneId: uint32(linkIndex(a.Addr().Zone()))}
}

func addressOf(address unix.Sockaddr) netip.AddrPort {
	switch a := address.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr).WithZone(strings.TrimPrefix(fmt.Sprint(a.ZoneId), "0")), uint16(a.Port))
	}
	return netip.AddrPort{}
}

// open makes a blocking socket with the call's options.
func (c call) open() (int, error) {
	domain, kind, protocol := unix.AF_INET6, unix.SOCK_DGRAM, 0
	if c.To.Addr().Is4() && !c.Mapped {
		domain = unix.AF_INET
	}
	if c.Mode == tcp {
		kind = unix.SOCK_STREAM
	}
	if c.Multipath {
		protocol = unix.IPPROTO_MPTCP
	}
	fd, err := unix.Socket(domain, kind, protocol)
	if err != nil {
		return fd, err
	}
	patience := unix.NsecToTimeval(harness.Patience.Nanoseconds())
	errs := []error{unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &patience), unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &patience)}
	set := func(wanted bool, level, name, value int) {
		if wanted {
			errs = append(errs, unix.SetsockoptInt(fd, level, name, value))
		}
	}
	unicast := int(binary.NativeEndian.Uint32(binary.BigEndian.AppendUint32(nil, uint32(linkIndex(c.Unicast)))))
	set(c.V6Only, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1)
	set(c.FastOpen, unix.IPPROTO_TCP, unix.TCP_FASTOPEN_CONNECT, 1)
	set(c.Device != "", unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, linkIndex(c.Device))
	set(c.Unicast != "" && c.To.Addr().Is4(), unix.IPPROTO_IP, unix.IP_UNICAST_IF, unicast)
	set(c.Unicast != "" && c.To.Addr().Is6(), unix.IPPROTO_IPV6, unix.IPV6_UNICAST_IF, unicast)
	set(c.Mark != 0, unix.SOL_SOCKET, unix.SO_MARK, c.Mark)
	set(c.TOS != 0 && !c.Multipath, unix.IPPROTO_IP, unix.IP_TOS, c.TOS)
	set(c.TOS != 0 && !c.Multipath && domain == unix.AF_INET6, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, c.TOS)
	if c.Source.IsValid() {
		errs = append(errs, unix.Bind(fd, c.sockaddr(netip.AddrPortFrom(c.Source, 0))))
	}
	return fd, errors.Join(errs...)
}

// again repeats a call that the Go runtime's signals have interrupted.
func again(f func() error) error {
	for {
		if err := f(); !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.EALREADY) {
			return err
		}
	}
}

func (c call) run() (o outcome, err error) {
	fd, err := c.open()
	file := os.NewFile(uintptr(fd), "socket")
	defer file.Close()
	if err == nil && c.Mode != sendto {
		if err = again(func() error { return unix.Connect(fd, c.sockaddr(c.To)) }); errors.Is(err, unix.EISCONN) {
			err = nil
		}
	}
	if err != nil {
		return o, err
	}
	s := &socket{call: c}
	s.raw, _ = file.SyscallConn()
	defer s.Close()
	if o.Answer, err = c.talk(s); err != nil {
		return o, err
	}
	o.Local = addressOf(s.local).Addr().String()
	// The kernel runs no getpeername program for MPTCP.
	if !c.Multipath {
		o.Peer = addressOf(s.peer).String()
	}
	return o, nil
}

// socket is a net.Conn that notes its addresses when the first bytes arrive.
type socket struct {
	net.Conn
	call        call
	raw         syscall.RawConn
	peer, local unix.Sockaddr
}

// use keeps the descriptor open meanwhile, since the goroutines of HTTP/2 outlive the call.
func (s *socket) use(f func(fd int) error) (err error) {
	closed := s.raw.Control(func(fd uintptr) { err = again(func() error { return f(int(fd)) }) })
	return errors.Join(closed, err)
}

func (s *socket) Close() error {
	return s.use(func(fd int) error { return unix.Shutdown(fd, unix.SHUT_RDWR) })
}

func (s *socket) SetWriteDeadline(time.Time) error { return nil }

func (s *socket) Write(p []byte) (n int, err error) {
	var to unix.Sockaddr
	var control []byte
	if s.call.Mode == sendto {
		to = s.call.sockaddr(s.call.To)
	}
	if s.call.PacketLink != "" {
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(linkIndex(s.call.PacketLink))})
	}
	err = s.use(func(fd int) (err error) {
		n, err = unix.SendmsgN(fd, p, control, to, unix.MSG_NOSIGNAL)
		return err
	})
	return max(n, 0), err
}

func (s *socket) Read(p []byte) (n int, err error) {
	err = s.use(func(fd int) (err error) {
		var from unix.Sockaddr
		if n, from, err = unix.Recvfrom(fd, p, 0); n > 0 && s.local == nil {
			if s.local, _ = unix.Getsockname(fd); s.call.Mode == tcp {
				from, _ = unix.Getpeername(fd)
			}
			s.peer = from
		}
		return err
	})
	if err == nil && n == 0 {
		err = io.EOF
	}
	return max(n, 0), err
}

func (c call) talk(s *socket) (string, error) {
	const target = "/a/./b/../%41?q"
	const fields = "X-Envoy-Max-Retries: 3\r\nUser-Agent: caller\r\n\r\n"
	var conn io.ReadWriter = s
	var text string
	switch c.Talk {
	case aQuery:
		return c.ask(s)
	case http2:
		transport := &http.Transport{Protocols: new(http.Protocols), DialContext: func(context.Context, string, string) (net.Conn, error) { return s, nil }}
		transport.Protocols.SetUnencryptedHTTP2(true)
		defer transport.CloseIdleConnections()
		return describe((&http.Client{Transport: transport}).Get("http://" + c.Name + target))
	case http1:
		text = "GET " + target + " HTTP/1.1\r\nHost: " + c.Name + "\r\n" + fields
	case httpProxied:
		text = "GET http://" + c.Name + target + " HTTP/1.1\r\nHost: " + c.Name + "\r\n" + fields
	case tunnel:
		text = "CONNECT " + c.Name + ":443 HTTP/1.1\r\nHost: " + c.Name + ":443\r\n" + fields
	case tlsWithName:
		conn, text = tls.Client(s, &tls.Config{ServerName: c.Name, InsecureSkipVerify: true}), "\x00line\n"
	case tlsNameless:
		conn, text = tls.Client(s, &tls.Config{InsecureSkipVerify: true}), "\x00line\n"
	case aLine:
		text = "\x00line\n"
	case listens:
		return bufio.NewReader(s).ReadString('\n')
	}
	if _, err := io.WriteString(conn, text); err != nil {
		return "", err
	}
	if strings.Contains(text, "HTTP/1.1") {
		return describe(http.ReadResponse(bufio.NewReader(conn), nil))
	}
	return bufio.NewReader(conn).ReadString('\n')
}

func describe(response *http.Response, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode == http.StatusServiceUnavailable {
		err = errors.New(string(body))
	}
	response.Header.Del("Date")
	return fmt.Sprint(response.StatusCode, response.Header, string(body)), err
}

func (c call) ask(s *socket) (string, error) {
	query := new(dns.Msg).SetQuestion(c.Name+".", c.Type)
	query.Id = 1
	message, err := query.Pack()
	if err != nil {
		return "", err
	}
	if c.Mode == tcp {
		message = append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...)
	}
	if _, err := s.Write(message); err != nil {
		return "", err
	}
	if message = make([]byte, dns.MinMsgSize); c.Mode == tcp {
		message, err = readFramed(s)
	} else {
		var n int
		n, err = s.Read(message)
		message = message[:n]
	}
	reply := new(dns.Msg)
	if err == nil {
		err = reply.Unpack(message)
	}
	return reply.String(), err
}

func readFramed(r io.Reader) ([]byte, error) {
	var size uint16
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	message := make([]byte, size)
	_, err := io.ReadFull(r, message)
	return message, err
}
