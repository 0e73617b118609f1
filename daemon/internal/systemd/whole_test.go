package systemd

import (
	"bytes"
	"encoding/binary"
	"io"
	"testing"

	"github.com/godbus/dbus/v5"
)

type recording struct{ *bytes.Buffer }

func (recording) Close() error { return nil }

func TestAConnectionMayEndAtAnyByte(t *testing.T) {
	const greeting = "OK 1234\r\n"
	// The member's length moves the padding.
	for _, member := range []string{"A", "JobNew", "UnitRemoved"} {
		for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
			signal := dbus.Message{Type: dbus.TypeSignal, Body: []any{"text"}, Headers: map[dbus.HeaderField]dbus.Variant{
				dbus.FieldPath: dbus.MakeVariant(dbus.ObjectPath("/a")), dbus.FieldInterface: dbus.MakeVariant(busName),
				dbus.FieldMember: dbus.MakeVariant(member), dbus.FieldSignature: dbus.MakeVariant(dbus.SignatureOf("")),
			}}
			sent := bytes.NewBufferString(greeting)
			if err := signal.EncodeTo(sent, order); err != nil {
				t.Fatal(err)
			}
			for size := len(greeting); size <= sent.Len(); size++ {
				conn, line := readWhole(recording{bytes.NewBuffer(sent.Bytes()[:size])}), make([]byte, len(greeting))
				if _, err := io.ReadFull(conn, line); string(line) != greeting {
					t.Fatalf("the greeting is %q, %v", line, err)
				}
				if _, err := dbus.DecodeMessage(conn); (err == nil) != (size == sent.Len()) {
					t.Errorf("%d of %d bytes gave %v", size, sent.Len(), err)
				}
			}
		}
	}
}
