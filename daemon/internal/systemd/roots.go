package systemd

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// maxLinks is the kernel's bound on the links in one path.
const maxLinks = 40

// IsRootsFile reports whether an absolute path leads to a regular file that no other user can change, or swap for another.
func IsRootsFile(path string) bool {
	if !filepath.IsAbs(path) {
		return false
	}
	at, names, links := "/", strings.Split(path, "/"), 0
	for len(names) > 0 {
		next := filepath.Join(at, names[0])
		info, err := os.Lstat(next)
		if names = names[1:]; err != nil || info.Sys().(*syscall.Stat_t).Uid != 0 {
			return false
		}
		switch mode := info.Mode(); {
		case mode&fs.ModeSymlink != 0:
			target, err := os.Readlink(next)
			if links++; err != nil || links > maxLinks {
				return false
			}
			if names = append(strings.Split(target, "/"), names...); filepath.IsAbs(target) {
				at = "/"
			}
		case mode.IsDir() && (mode&0o022 == 0 || mode&fs.ModeSticky != 0):
			at = next
		default:
			return len(names) == 0 && mode.IsRegular() && mode&0o022 == 0
		}
	}
	return false
}
