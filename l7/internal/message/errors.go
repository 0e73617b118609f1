package message

import (
	"errors"

	"golang.org/x/net/http2"
)

// The ways in which a Stream or a Client can fail, beside those of its connection.
var (
	ErrProtocol = errors.New("protocol error")
	// ErrReset matches every ResetError, and ErrRefused one with REFUSED_STREAM.
	ErrReset   = errors.New("remote reset")
	ErrRefused = errors.New("remote refused stream reset")
	// ErrUnseen says that the backend is known not to have got the request.
	ErrUnseen   = errors.New("connection termination")
	ErrCanceled = errors.New("local reset")
)

// ResetError says that the peer has sent RST_STREAM. The loss of a whole connection is never one.
type ResetError struct{ Code http2.ErrCode }

func (e ResetError) Error() string { return "remote reset: " + e.Code.String() }

// Is serves errors.Is.
func (e ResetError) Is(target error) bool {
	return target == ErrReset || target == ErrRefused && e.Code == http2.ErrCodeRefusedStream
}

// ResetCode returns the code with which to pass a failure on. NO_ERROR is not passed on, as it could make a cut message look whole.
func ResetCode(cause error, otherwise http2.ErrCode) http2.ErrCode {
	if reset, ok := errors.AsType[ResetError](cause); ok && reset.Code != http2.ErrCodeNo {
		return reset.Code
	}
	return otherwise
}
