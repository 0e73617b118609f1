package wire

import (
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// BufferSize lets a head and a 16 KiB body arrive in one read.
const BufferSize = 32 << 10

// Buffer is pooled memory.
type Buffer [BufferSize]byte

// reserve catches some of the buffers that the collector takes from the pool. Without it, each
// burst after a lull would allocate enough to start a collection, and so make itself worse.
var reserve = make(chan *Buffer, 160)

var buffers = sync.Pool{New: func() any {
	var b *Buffer
	select {
	case b = <-reserve:
	default:
		b = new(Buffer)
	}
	runtime.SetFinalizer(b, func(b *Buffer) {
		// Most messages fit in the first page, so the system may have the others back.
		if page := os.Getpagesize(); page < BufferSize {
			_ = unix.Madvise(b[page:], unix.MADV_DONTNEED)
		}
		select {
		case reserve <- b:
		default:
		}
	})
	return b
}}

// Spare returns the bytes of the buffers that wait for the next burst.
func Spare() int { return len(reserve) * BufferSize }

// GetBuffer returns a buffer with stale contents.
func GetBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Release gives the buffer back. A nil one is fine.
func (b *Buffer) Release() {
	if b != nil {
		buffers.Put(b)
	}
}
