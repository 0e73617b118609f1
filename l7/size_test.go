package l7

import (
	"reflect"
	"testing"

	"shunt/l7/http1"
	"shunt/l7/internal/wire"
)

// Each limit is the most that fits one of the allocator's size classes. What few connections need belongs behind a pointer.
func TestTheRecordsOfAnIdleConnectionStaySmall(t *testing.T) {
	for record, most := range map[reflect.Type]uintptr{
		reflect.TypeFor[connection](): 760, reflect.TypeFor[http1.ServerConn](): 224, reflect.TypeFor[wire.Conn](): 416,
	} {
		if record.Size() > most {
			t.Errorf("%v takes %d bytes, and may take %d", record, record.Size(), most)
		}
	}
}
