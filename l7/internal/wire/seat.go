package wire

import (
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A seat earns a credit for each event that comes within briefGap of the last, and holds its core from fullCredit until it has none.
	briefGap   = 2 * time.Millisecond
	fullCredit = 64
	// wakingCost is the price of waking goroutines that another core could run, if the seat let go of it.
	wakingCost = 8
	// beatEvery is how often a seat that holds its core looks up. It lets go if no event has come since. With every core held, a timer can be that late.
	beatEvery = 5 * time.Millisecond
	// mostHeldSockets bounds the time of letting go, for which the kernel visits each socket.
	mostHeldSockets = 4096
)

// seat is the goroutine that runs a poller, and its two ways to wait.
//
// At rest it is parked, and Go's own epoll set watches the poller's. Each event then costs three calls: two of Go's, and one of ours.
// While events are frequent it holds its core instead, and sleeps in the poller's set with one call.
type seat struct {
	poller *poller
	file   *os.File
	entry  runtimeEntry

	credit int
	// stirred says that an event has come since the last beat.
	stirred bool
	// holding says that entry is out of Go's set. listening says that Go's set is in the poller's, as no core was left to watch it.
	holding, listening bool
	cores              int32
	worked, yielded    time.Duration
}

// holders counts the seats that hold a core.
var holders atomic.Int32

// sit starts a goroutine on a duplicate of the poller's descriptor.
func (p *poller) sit(fd int) {
	s := &seat{poller: p, file: os.NewFile(uintptr(fd), "epoll"), cores: cores()}
	s.entry, p.seat = findEntry(fd), s
	go func() {
		raw, err := s.file.SyscallConn()
		if err == nil {
			err = raw.Read(s.serve)
		}
		if err != nil {
			panic(err)
		}
		_ = s.file.Close()
	}()
}

// reseat leaves the present seat to the task of that turn, if it is still going on.
func (p *poller) reseat(turn uint64) {
	fd, err := unix.FcntlInt(uintptr(p.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return // The next look tries again.
	}
	if !p.turn.CompareAndSwap(turn, turn+1) {
		_ = unix.Close(fd)
		return
	}
	if old := p.seat; old.holding {
		old.stopListening()
		p.beat.set(0)
		holders.Add(-1)
	}
	p.sit(fd)
}

func cores() int32 { return int32(runtime.GOMAXPROCS(0)) }

// serve handles events until it is time to park, or until the seat is lost.
func (s *seat) serve(uintptr) (lost bool) {
	for p := s.poller; ; {
		if s.holding {
			p.sitOut()
		}
		got := p.gather(s.holding)
		if !p.runTasks() {
			return true
		}
		woken := p.woken
		if p.woken = 0; woken >= leastBatch {
			p.batch.run()
		}
		busy, now := max(got.events, woken) >= leastBatch, Now()
		s.stirred = s.stirred || got.events > 0
		switch {
		case got.interrupted:
		case got.foreign, got.beat && !s.stirred, !s.holding && !busy && now-s.worked > briefGap:
			s.credit = 0
		case woken > 0 && s.cores > 1:
			s.credit = max(s.credit-wakingCost, 0)
		case got.events > 0:
			s.credit = min(s.credit+1, fullCredit)
		}
		s.stirred = s.stirred && !got.beat
		if s.worked = now; s.holding && s.credit == 0 {
			s.letGo()
		} else if !s.holding && s.credit == fullCredit {
			s.hold()
		}
		if !s.holding && !busy && !got.interrupted {
			return false
		}
		s.share(now, woken)
	}
}

// share lets other goroutines run. Where a core is free they have that, and to yield would only rouse its thread.
func (s *seat) share(now time.Duration, woken int) {
	if now-s.yielded > beatEvery {
		if s.yielded = now; s.cores != cores() {
			s.letGo()
			s.cores = cores()
		}
	} else if !s.holding || woken == 0 && holders.Load() < s.cores {
		return
	}
	// For fairness the scheduler now and then returns at once, though others can run. It does not do so twice in a row.
	runtime.Gosched()
	runtime.Gosched()
}

func (s *seat) hold() {
	p := s.poller
	if s.credit = 0; p.size() > mostHeldSockets || !p.beat.set(beatEvery) {
		return
	}
	if !s.entry.remove() {
		p.beat.set(0)
		return
	}
	s.holding, s.cores, s.yielded = true, cores(), 0
	if holders.Add(1) >= s.cores {
		event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: foreignSlot}
		if s.listening = unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, s.entry.set, &event) == nil; !s.listening {
			s.letGo()
			return
		}
	}
	s.credit = fullCredit
}

// letGo goes on holding if the kernel has no memory for the entry.
func (s *seat) letGo() {
	if s.stopListening(); s.holding && s.entry.restore() {
		s.holding, s.credit = false, 0
		s.poller.beat.set(0)
		holders.Add(-1)
	}
}

func (s *seat) stopListening() {
	if s.listening {
		s.listening = unix.EpollCtl(s.poller.fd, unix.EPOLL_CTL_DEL, s.entry.set, nil) != nil
	}
}
