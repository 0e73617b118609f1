package wire

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	exactjson "k8s.io/apimachinery/pkg/util/json"
	"k8s.io/apimachinery/pkg/watch"
)

const (
	// Protobuf is the media type.
	Protobuf = "application/vnd.kubernetes.protobuf"
	// magic begins an envelope, whose field payload is the object.
	magic   = "k8s\x00"
	payload = 2
	// maxObject is several times what etcd stores.
	maxObject = 16 << 20
)

var errNotProtobuf = errors.New("the answer is not Kubernetes' protobuf")

// Object is one that has not been decoded. It is valid until the next is read.
type Object struct {
	Data     []byte
	Protobuf bool
}

// Decode fills the struct that into points at, which then shares no memory with the Object.
func (o Object) Decode(into any) error {
	if !o.Protobuf {
		return exactjson.Unmarshal(o.Data, into) // To Kubernetes, a name in another case is another field.
	}
	return decodeMessage(o.Data, reflect.ValueOf(into).Elem())
}

func unwrap(envelope []byte) (Object, error) {
	rest, ok := bytes.CutPrefix(envelope, []byte(magic))
	if !ok {
		return Object{}, errNotProtobuf
	}
	data, err := bytesOf(rest, payload)
	return Object{data, true}, err
}

func isProtobuf(answer *http.Response) bool {
	return strings.HasPrefix(answer.Header.Get("Content-Type"), Protobuf)
}

// Failure returns the error of an answer that is not a success.
func Failure(answer *http.Response) error {
	body, _ := io.ReadAll(io.LimitReader(answer.Body, 64<<10)) // The status code says enough.
	o := Object{Data: body}
	if isProtobuf(answer) {
		o, _ = unwrap(body)
	}
	retryAfter, _ := strconv.ParseUint(answer.Header.Get("Retry-After"), 10, 16)
	var status metav1.Status
	if o.Decode(&status) == nil && status.Status == metav1.StatusFailure && status.Code != 0 {
		status.Details = cmp.Or(status.Details, new(metav1.StatusDetails))
		status.Details.RetryAfterSeconds = max(status.Details.RetryAfterSeconds, int32(retryAfter))
		return &apierrors.StatusError{ErrStatus: status}
	}
	return apierrors.NewGenericServerResponse(answer.StatusCode, http.MethodGet, schema.GroupResource{}, "", string(body), int(retryAfter), true)
}

// reader reads protobuf from a stream, through one buffer.
type reader struct {
	*bufio.Reader
	buffer []byte
}

func (r *reader) take(size uint64) ([]byte, error) {
	if size > maxObject {
		return nil, fmt.Errorf("an object of %d bytes is too large", size)
	}
	r.buffer = slices.Grow(r.buffer[:0], int(size))[:size]
	_, err := io.ReadFull(r, r.buffer)
	return r.buffer, cut(err)
}

// cut makes an end in the middle of something an error.
func cut(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// head reads the tag and the length of a field that holds bytes, and returns their own size too.
func (r *reader) head() (number protowire.Number, size, own uint64, err error) {
	tag, err := binary.ReadUvarint(r)
	if err == nil {
		size, err = binary.ReadUvarint(r)
	}
	number, kind := protowire.DecodeTag(tag)
	if err == nil && kind != protowire.BytesType {
		err = errNotProtobuf
	}
	return number, size, uint64(protowire.SizeVarint(tag) + protowire.SizeVarint(size)), cut(err)
}

// List passes on each item of a list as it arrives, so a server that ignores the limit costs no more memory.
func List(answer *http.Response, each func(Object) error) (meta metav1.ListMeta, err error) {
	if !isProtobuf(answer) {
		return listJSON(json.NewDecoder(answer.Body), each)
	}
	r := reader{Reader: bufio.NewReader(answer.Body)}
	left, err := r.enter()
	for err == nil && left > 0 {
		const metadata, items = 1, 2
		number, size, own, err := r.head()
		if err != nil {
			return meta, err
		} else if size > left || own+size > left {
			return meta, errNotProtobuf
		}
		left -= own + size
		data, err := r.take(size)
		if err == nil && number == metadata {
			err = meta.Unmarshal(data)
		} else if err == nil && number == items {
			err = each(Object{data, true})
		}
		if err != nil {
			return meta, err
		}
	}
	if err == nil {
		_, _ = io.Copy(io.Discard, r) // The envelope's end, after which the connection can be used again.
	}
	return meta, err
}

// enter reads up to an envelope's payload, and returns its size.
func (r *reader) enter() (uint64, error) {
	if start, err := r.take(uint64(len(magic))); err != nil {
		return 0, err
	} else if string(start) != magic {
		return 0, errNotProtobuf
	}
	for {
		number, size, _, err := r.head()
		if err != nil || number == payload {
			return size, err
		}
		if _, err := r.take(size); err != nil {
			return 0, err
		}
	}
}

func listJSON(d *json.Decoder, each func(Object) error) (meta metav1.ListMeta, _ error) {
	var raw json.RawMessage
	items := func() error {
		if open, err := d.Token(); err != nil || open == nil {
			return err
		}
		for d.More() {
			if err := d.Decode(&raw); err != nil {
				return err
			}
			if err := each(Object{Data: raw}); err != nil {
				return err
			}
		}
		_, err := d.Token()
		return err
	}
	_, err := d.Token()
	for err == nil && d.More() {
		var key json.Token
		switch key, err = d.Token(); {
		case err != nil:
		case key == "metadata":
			err = d.Decode(&meta)
		case key == "items":
			err = items()
		default:
			err = d.Decode(&raw)
		}
	}
	if err == nil {
		_, err = d.Token()
	}
	return meta, cut(err)
}

// Watch passes on each event of a watch, and returns nil at its end. An event that tells of an error is returned as one.
func Watch(answer *http.Response, each func(watch.EventType, Object) error) error {
	next := (&reader{Reader: bufio.NewReader(answer.Body)}).event
	if !isProtobuf(answer) {
		d := json.NewDecoder(answer.Body)
		next = func() (watch.EventType, Object, error) {
			var event struct {
				Type   watch.EventType `json:"type"`
				Object json.RawMessage `json:"object"`
			}
			err := d.Decode(&event)
			return event.Type, Object{Data: event.Object}, err
		}
	}
	for {
		kind, o, err := next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case kind == watch.Error:
			failure := new(apierrors.StatusError)
			if err = o.Decode(&failure.ErrStatus); err == nil {
				err = failure
			}
		default:
			err = each(kind, o)
		}
		if err != nil {
			return err
		}
	}
}

func (r *reader) event() (watch.EventType, Object, error) {
	var size [4]byte
	if _, err := io.ReadFull(r, size[:]); err != nil {
		return "", Object{}, err
	}
	frame, err := r.take(uint64(binary.BigEndian.Uint32(size[:])))
	if err != nil {
		return "", Object{}, err
	}
	const eventType, eventObject, raw = 1, 2, 1
	kind, err := bytesOf(frame, eventType)
	if err != nil {
		return "", Object{}, err
	}
	extension, _ := bytesOf(frame, eventObject) // The frame has just been parsed.
	envelope, err := bytesOf(extension, raw)
	if err != nil {
		return "", Object{}, err
	}
	o, err := unwrap(envelope)
	return watch.EventType(kind), o, err
}
