package upstream

import (
	"slices"
	"sync/atomic"
)

// shelves hold a pool's idle HTTP/1.1 connections. To take one or put it back needs no lock, and all else the group's.
type shelves struct {
	lanes atomic.Pointer[[]lane]
	// links has the busy ones too, by slot. Slot 0 stands for none.
	links     atomic.Pointer[[]atomic.Pointer[link]]
	slots     uint32
	freeSlots []uint32
}

// lane is the shelf of one poller's connections.
type lane struct {
	number int
	shelf  *shelf
}

// shelf is a stack with the latest on top, so that those which are not needed grow old.
type shelf struct {
	// top has a slot in its low half. The high half counts changes, since a link may leave and be back between a load and a swap.
	top atomic.Uint64
	_   [56]byte
}

func (s *shelf) replace(top uint64, slot uint32) bool {
	return s.top.CompareAndSwap(top, (top>>32+1)<<32|uint64(slot))
}

// shelve parts with a link.
func (l *link) shelve() {
	for {
		top := l.shelf.top.Load()
		if l.below.Load() != uint32(top) {
			l.below.Store(uint32(top))
		}
		if l.shelf.replace(top, l.slot) {
			return
		}
	}
}

func (s *shelves) all() []lane {
	if lanes := s.lanes.Load(); lanes != nil {
		return *lanes
	}
	return nil
}

// take prefers a lane's own, and returns nil if there is none in any.
func (s *shelves) take(number int) *link {
	lanes := s.all()
	own := max(0, slices.IndexFunc(lanes, func(l lane) bool { return l.number == number }))
	for i := range lanes {
		if i += own; i >= len(lanes) {
			i -= len(lanes)
		}
		if l := s.takeFrom(lanes[i].shelf); l != nil {
			return l
		}
	}
	return nil
}

func (s *shelves) takeFrom(from *shelf) *link {
	for {
		top := from.top.Load()
		if uint32(top) == 0 {
			return nil
		}
		if l := (*s.links.Load())[uint32(top)].Load(); l != nil && from.replace(top, l.below.Load()) {
			return l
		}
	}
}

// weed closes a shelf's links that are to go. A request that finds it empty meanwhile waits for the lock, and looks again.
func (s *shelves) weed(from *shelf, goes func(*link) bool) {
	top := from.top.Load()
	for !from.replace(top, 0) {
		top = from.top.Load()
	}
	var few [32]*link
	kept := few[:0]
	for slot := uint32(top); slot != 0; {
		l := (*s.links.Load())[slot].Load()
		if slot = l.below.Load(); goes(l) {
			l.close()
		} else {
			kept = append(kept, l)
		}
	}
	for _, l := range slices.Backward(kept) {
		l.shelve()
	}
}

// add gives a new link its slot and its shelf.
func (s *shelves) add(l *link, number int) {
	lanes := s.all()
	if i := slices.IndexFunc(lanes, func(l lane) bool { return l.number == number }); i >= 0 {
		l.shelf = lanes[i].shelf
	} else {
		l.shelf = new(shelf)
		s.lanes.Store(new(append(slices.Clip(lanes), lane{number, l.shelf})))
	}
	if last := len(s.freeSlots) - 1; last >= 0 {
		l.slot, s.freeSlots = s.freeSlots[last], s.freeSlots[:last]
	} else {
		s.slots++
		l.slot = s.slots
	}
	if old := s.links.Load(); old == nil || int(l.slot) >= len(*old) {
		links := make([]atomic.Pointer[link], 2*l.slot)
		for slot := uint32(1); slot < l.slot; slot++ {
			links[slot].Store((*old)[slot].Load())
		}
		s.links.Store(&links)
	}
	(*s.links.Load())[l.slot].Store(l)
}

// remove takes a link that is on no shelf.
func (s *shelves) remove(l *link) {
	(*s.links.Load())[l.slot].Store(nil)
	s.freeSlots = append(s.freeSlots, l.slot)
}
