package memory

import (
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"golang.org/x/sys/unix"
)

// Shrink gives back all that it can, for a process that will mostly wait.
func Shrink() {
	debug.FreeOSMemory()
	unmapBinary()
}

// unmapBinary lets go of the binary's pages, most of which only start-up has touched.
// They stay in the page cache, and those in use are mapped again by a minor fault.
func unmapBinary() {
	self, err := os.Readlink("/proc/self/exe")
	mappings, _ := os.ReadFile("/proc/self/smaps")
	if err != nil {
		return
	}
	var start, end uintptr
	var readOnly bool
	for line := range strings.Lines(string(mappings)) {
		switch fields := strings.Fields(line); {
		case !strings.HasSuffix(fields[0], ":"):
			_, err := fmt.Sscanf(fields[0], "%x-%x", &start, &end)
			readOnly = err == nil && !strings.Contains(fields[1], "w") && strings.HasSuffix(line, " "+self+"\n")
		case readOnly && fields[0] == "Anonymous:" && fields[1] == "0":
			// A mapping that has been changed, by relocation or a debugger, would lose that.
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_DONTNEED)
		}
	}
}
