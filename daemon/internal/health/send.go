package health

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"time"

	"shunt/config/model"
	"shunt/l7/relay"
)

// The causes of a failure.
const (
	causeConnect  = "connect"
	causeTLS      = "tls"
	causeTimeout  = "timeout"
	causeProtocol = "protocol"
	causeStatus   = "status"
	causePayload  = "payload"
)

const (
	// maxAnswer is as much as is read of one.
	maxAnswer = 1 << 20
	// longestReason bounds text that may quote a backend.
	longestReason = 200
)

// result is that of one check. It has passed if cause is empty.
type result struct {
	cause, reason string
	// final says that the endpoint has answered, and that its answer is no.
	final    bool
	degraded bool
	// void says that the daemon could not make the check, so that it tells nothing of the endpoint.
	void bool
	// barred says that the check may not be made, for the reason.
	barred bool
}

func refusal(cause, format string, args ...any) result {
	return result{cause: cause, reason: fmt.Sprintf(format, args...), final: true}
}

// failure words an error without the addresses, of which one changes with each check.
func (pr *probe) failure(ctx context.Context, cause string, err error) result {
	if ctx.Err() != nil || errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded) {
		return result{cause: causeTimeout, reason: fmt.Sprintf("no answer within %v", pr.Timeout)}
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Addr != nil {
		err = op.Err
	}
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		err = call.Err
	}
	reason := err.Error()
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		reason = "the endpoint closed the connection"
	}
	return result{cause: cause, reason: strings.ToValidUTF8(reason[:min(len(reason), longestReason)], ""), void: isShortage(err)}
}

// isShortage reports whether this side lacks descriptors or memory. Every check would fail alike, and take whole services away.
func isShortage(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == syscall.EMFILE || errno == syscall.ENFILE || errno == syscall.ENOMEM || errno == syscall.ENOBUFS
}

// send makes a check, on a connection that was kept if there is one. It returns any that can serve the next.
func (pr *probe) send(ctx context.Context, kept *http.ClientConn) (result, *http.ClientConn) {
	if pr.Kind == model.CheckTCP {
		return pr.sendBytes(ctx), nil
	}
	if kept != nil {
		// A backend may close an idle connection at any moment, which says nothing of its health.
		if r, conn := pr.ask(ctx, kept); r.cause != causeProtocol || r.final {
			return r, conn
		}
	}
	conn, r := pr.connectHTTP(ctx)
	if conn == nil {
		return r, nil
	}
	return pr.ask(ctx, conn)
}

// connect returns nil with the failure.
func (pr *probe) connect(ctx context.Context, alpn ...string) (net.Conn, result) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", pr.to.String())
	if err != nil {
		return nil, pr.failure(ctx, causeConnect, err)
	}
	cause := causeConnect
	if pr.ProxyProtocol != 0 {
		_, err = conn.Write(relay.AppendProxyHeader(nil, pr.ProxyProtocol, conn.LocalAddr().(*net.TCPAddr).AddrPort(), pr.to))
	}
	if err == nil && pr.tls != nil {
		var config *tls.Config
		cause = causeTLS
		if config, err = pr.tls(pr.serverName, alpn); err == nil {
			secure := tls.Client(conn, config)
			if err = secure.HandshakeContext(ctx); err == nil {
				return secure, result{}
			}
		}
	}
	if err != nil {
		_ = conn.Close()
		return nil, pr.failure(ctx, cause, err)
	}
	return conn, result{}
}

// sendBytes always connects anew, so that what is left of one answer cannot pass for the next.
func (pr *probe) sendBytes(ctx context.Context) result {
	conn, r := pr.connect(ctx)
	if conn == nil {
		return r
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })()
	if len(pr.Send) > 0 {
		if _, err := conn.Write(pr.Send); err != nil {
			return pr.failure(ctx, causeProtocol, err)
		}
	}
	switch found, read, err := pr.find(conn); {
	case found:
		return result{}
	case read > 0:
		return result{cause: causePayload, reason: "the answer lacks the bytes that are expected"}
	default:
		return pr.failure(ctx, causeProtocol, cmp.Or(err, io.EOF))
	}
}

// find reads until it has seen each block of Receive, in order. The end of the data is no error.
func (pr *probe) find(from io.Reader) (found bool, read int, err error) {
	from = io.LimitReader(from, int64(min(cmp.Or(pr.ReceiveLimit, maxAnswer), maxAnswer)))
	var window []byte
	var chunk [1024]byte
	for _, block := range pr.Receive {
		for !bytes.Contains(window, block) {
			if errors.Is(err, io.EOF) {
				return false, read, nil
			} else if err != nil {
				return false, read, err
			}
			var n int
			n, err = from.Read(chunk[:])
			window, read = append(window[max(0, len(window)-len(block)):], chunk[:n]...), read+n
		}
		_, window, _ = bytes.Cut(window, block)
	}
	return true, read, nil
}
