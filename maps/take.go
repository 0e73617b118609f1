package maps

import (
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"shunt/bpf"
)

// taking is a call that looks a redirect up and deletes it. The library's allocates, and this comes with each connection.
// It is pooled because the kernel is given addresses within it, and a stack may move.
type taking struct {
	attributes struct{ fd, key, value, flags uint64 }
	key        bpf.ShuntRedirectKey
	value      bpf.ShuntRedirect
}

var takings = sync.Pool{New: func() any { return new(taking) }}

func (s State) takeRecord(key bpf.ShuntRedirectKey) (bpf.ShuntRedirect, bool) {
	t := takings.Get().(*taking)
	defer takings.Put(t)
	a := &t.attributes
	t.key, a.fd, a.key, a.value = key, uint64(uint32(s.Maps.Redirects.FD())), uint64(uintptr(unsafe.Pointer(&t.key))), uint64(uintptr(unsafe.Pointer(&t.value)))
	_, _, errno := unix.RawSyscall(unix.SYS_BPF, unix.BPF_MAP_LOOKUP_AND_DELETE_ELEM, uintptr(unsafe.Pointer(a)), unsafe.Sizeof(*a))
	runtime.KeepAlive(s.Maps.Redirects)
	return t.value, errno == 0
}
