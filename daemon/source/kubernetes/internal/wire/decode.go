// Package wire reads the API server's answers, in protobuf or in JSON, one object at a time.
//
// It decodes into structs that have only the wanted fields, each with its number in a tag such as `pb:"3"`.
// The types of k8s.io/api would cost every daemon megabytes, and would decode all of every object.
package wire

import (
	"fmt"
	"reflect"
	"strconv"
	"sync"

	"google.golang.org/protobuf/encoding/protowire"
)

// generated is a type of apimachinery that decodes itself.
type generated interface{ Unmarshal([]byte) error }

// layouts holds, for each struct type, the indexes of its fields by their numbers.
var layouts sync.Map

func layoutOf(t reflect.Type) map[protowire.Number][]int {
	known, ok := layouts.Load(t)
	if !ok {
		layout := map[protowire.Number][]int{}
		for _, field := range reflect.VisibleFields(t) {
			if number, err := strconv.Atoi(field.Tag.Get("pb")); err == nil {
				layout[protowire.Number(number)] = field.Index
			}
		}
		known, _ = layouts.LoadOrStore(t, layout)
	}
	return known.(map[protowire.Number][]int)
}

// field is one of a message: a varint, or else bytes.
type field struct {
	number   protowire.Number
	isVarint bool
	varint   uint64
	bytes    []byte
}

// eachField skips those of the wire types that Kubernetes does not use for what is read.
func eachField(message []byte, visit func(field) error) error {
	for len(message) > 0 {
		number, kind, n := protowire.ConsumeTag(message)
		if n < 0 {
			return protowire.ParseError(n)
		}
		message = message[n:]
		f := field{number: number, isVarint: kind == protowire.VarintType}
		switch kind {
		case protowire.VarintType:
			f.varint, n = protowire.ConsumeVarint(message)
		case protowire.BytesType:
			f.bytes, n = protowire.ConsumeBytes(message)
		default:
			n = protowire.ConsumeFieldValue(number, kind, message)
		}
		if n < 0 {
			return protowire.ParseError(n)
		}
		if message = message[n:]; f.isVarint || kind == protowire.BytesType {
			if err := visit(f); err != nil {
				return err
			}
		}
	}
	return nil
}

// bytesOf returns a view of one field of a message.
func bytesOf(message []byte, number protowire.Number) (found []byte, _ error) {
	err := eachField(message, func(f field) error {
		if f.number == number {
			found = f.bytes
		}
		return nil
	})
	return found, err
}

func decodeMessage(message []byte, into reflect.Value) error {
	if own, ok := reflect.TypeAssert[generated](into.Addr()); ok {
		return own.Unmarshal(message)
	}
	layout := layoutOf(into.Type())
	return eachField(message, func(f field) error {
		if index := layout[f.number]; index != nil {
			return decodeField(f, into.FieldByIndex(index))
		}
		return nil
	})
}

func decodeField(f field, into reflect.Value) error {
	switch kind := into.Kind(); {
	case kind == reflect.Pointer:
		into.Set(reflect.New(into.Type().Elem()))
		return decodeField(f, into.Elem())
	case kind == reflect.Bool && f.isVarint:
		into.SetBool(f.varint != 0)
	case into.CanInt() && f.isVarint:
		into.SetInt(int64(f.varint))
	case f.isVarint || kind == reflect.Bool || into.CanInt():
		return fmt.Errorf("field %d is no %s", f.number, into.Type())
	case kind == reflect.String:
		into.SetString(string(f.bytes))
	case kind == reflect.Slice && into.Type().Elem().Kind() == reflect.Uint8:
		into.SetBytes(append([]byte{}, f.bytes...))
	case kind == reflect.Slice:
		into.Grow(1)
		into.SetLen(into.Len() + 1)
		return decodeField(f, into.Index(into.Len()-1))
	case kind == reflect.Map:
		return decodeEntry(f.bytes, into)
	default:
		return decodeMessage(f.bytes, into)
	}
	return nil
}

func decodeEntry(entry []byte, into reflect.Value) error {
	if into.IsNil() {
		into.Set(reflect.MakeMap(into.Type()))
	}
	key, value := reflect.New(into.Type().Key()).Elem(), reflect.New(into.Type().Elem()).Elem()
	err := eachField(entry, func(f field) error {
		if f.number == 1 {
			return decodeField(f, key)
		}
		return decodeField(f, value)
	})
	into.SetMapIndex(key, value)
	return err
}
