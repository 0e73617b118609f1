package ratelimit

import (
	"encoding/binary"
	"errors"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
)

// Numbers from envoy/service/ratelimit/v3/rls.proto and the messages that it uses.
const (
	requestDomain       = 1
	requestDescriptors  = 2
	descriptorEntries   = 1
	entryKey            = 1
	entryValue          = 2
	responseOverallCode = 1

	codeOverLimit = 2
)

// frameHeader is the size of what gRPC puts before a message: a flag for compression, and a length.
const frameHeader = 5

var errMalformed = errors.New("the answer is not a RateLimitResponse")

// appendDescriptor appends one element of RateLimitRequest.descriptors.
func appendDescriptor(b []byte, descriptor []entry) []byte {
	var entries, pair []byte
	for _, e := range descriptor {
		pair = appendText(appendText(pair[:0], entryKey, e.key), entryValue, e.value)
		entries = appendMessage(entries, descriptorEntries, pair)
	}
	return appendMessage(b, requestDescriptors, entries)
}

// appendText mends bad UTF-8. A server would refuse the call, and the request would escape its limit.
func appendText(b []byte, field protowire.Number, text string) []byte {
	return protowire.AppendString(protowire.AppendTag(b, field, protowire.BytesType), strings.ToValidUTF8(text, "\uFFFD"))
}

func appendMessage(b []byte, field protowire.Number, message []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, field, protowire.BytesType), message)
}

// requestFrame returns the body of a call.
func requestFrame(domain string, descriptors []byte) []byte {
	frame := make([]byte, frameHeader, frameHeader+4+len(domain)+len(descriptors))
	frame = append(appendText(frame, requestDomain, domain), descriptors...)
	binary.BigEndian.PutUint32(frame[1:], uint32(len(frame)-frameHeader))
	return frame
}

// readVerdict reads the body of an answer.
func readVerdict(frame []byte) (over bool, err error) {
	if len(frame) < frameHeader || frame[0] != 0 || int(binary.BigEndian.Uint32(frame[1:])) != len(frame)-frameHeader {
		return false, errMalformed
	}
	for message := frame[frameHeader:]; len(message) > 0; {
		field, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return false, errMalformed
		}
		if field == responseOverallCode && kind == protowire.VarintType {
			_, _, tag := protowire.ConsumeTag(message)
			code, _ := protowire.ConsumeVarint(message[tag:])
			over = code == codeOverLimit
		}
		message = message[size:]
	}
	return over, nil
}
