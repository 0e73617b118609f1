package keeper

import (
	"log/slog"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"shunt/daemon/internal/sdnotify"
)

// The names in systemd's descriptor store. All but the last are followed by a key or a process id.
const (
	socketName = "socket "
	linkName   = "daemon "
	// unkeptName marks a daemon that has no link, and dismissedName one such that has had its SIGTERM.
	unkeptName    = "unkept "
	dismissedName = "dismissed "
	// refusedName says that the last keeper has exited only so that "systemctl restart" fails.
	refusedName = "refused"
)

// store holds the listening sockets, and has systemd hold them too in case the keeper is killed.
type store struct {
	log     *slog.Logger
	sockets map[string]int
}

func (s *store) save(name string, fd int) {
	if err := sdnotify.Store(name, fd); err != nil {
		s.log.Warn("cannot store a descriptor with systemd", "name", name, "error", err)
	}
}

func (s *store) forget(name string) {
	if err := sdnotify.Unstore(name); err != nil {
		s.log.Warn("cannot take a descriptor out of systemd's store", "name", name, "error", err)
	}
}

// nameOf escapes a key, since a name can have no colon.
func nameOf(key string) string { return socketName + url.QueryEscape(key) }

// hold takes the descriptor over.
func (s *store) hold(key string, fd int) {
	if old, ok := s.sockets[key]; ok && sameSocket(old, fd) {
		closeFD(fd)
		return
	}
	s.drop(key)
	s.sockets[key] = fd
	s.save(nameOf(key), fd)
}

func sameSocket(a, b int) bool {
	var first, second unix.Stat_t
	return unix.Fstat(a, &first) == nil && unix.Fstat(b, &second) == nil && first.Ino == second.Ino
}

func (s *store) drop(key string) {
	if fd, ok := s.sockets[key]; ok {
		delete(s.sockets, key)
		s.forget(nameOf(key))
		closeFD(fd)
	}
}

// keepOnly drops all other sockets.
func (s *store) keepOnly(keys map[string]bool) {
	for key := range s.sockets {
		if !keys[key] {
			s.drop(key)
		}
	}
}

// restore takes up what the last keeper has left with systemd.
func (k *keeper) restore() {
	for name, fd := range sdnotify.Stored() {
		kind, rest, _ := strings.Cut(name, " ")
		pid, _ := strconv.Atoi(rest)
		var gone error
		switch kind += " "; kind {
		case socketName:
			key, _ := url.QueryUnescape(rest)
			k.store.sockets[key] = fd
		case linkName:
			gone = k.adopt(pid, fd)
		case unkeptName, dismissedName:
			closeFD(fd)
			gone = k.adoptUnkept(pid, kind == dismissedName)
		default:
			closeFD(fd)
			k.refused = k.refused || name == refusedName
			k.store.forget(name)
		}
		if gone != nil {
			k.store.forget(name)
		}
	}
}

// mark leaves a name for the next keeper.
func (s *store) mark(name string) {
	if fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC); err == nil {
		s.save(name, fd)
		closeFD(fd)
	}
}
