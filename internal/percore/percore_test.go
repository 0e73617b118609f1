package percore

import (
	"sync"
	"testing"
)

func TestPartsLoseNothing(t *testing.T) {
	const workers, each = 8, 5000
	var count Parts[int]
	// The workers get on though a part is held throughout.
	held := count.Lock()
	var all sync.WaitGroup
	for range workers {
		all.Go(func() {
			for range each {
				part := count.Lock()
				part.Value++
				part.Unlock()
			}
		})
	}
	all.Wait()
	held.Value++
	held.Unlock()
	sum := 0
	for n := range count.All() {
		sum += *n
	}
	if sum != workers*each+1 {
		t.Errorf("the parts add up to %d, want %d", sum, workers*each+1)
	}
}

func TestAWalkHoldsNoLockAndMissesNoMember(t *testing.T) {
	const members = 1000
	var set Set[int]
	places := map[int]Place[int]{}
	for i := range members {
		places[i] = set.Add(i)
	}
	seen := 0
	for i := range set.All() {
		set.Add(-1).Remove(-1)
		if seen++; !places[i].Remove(i) {
			t.Fatal("a member that a walk has is said to be free")
		}
	}
	if seen != members || set.Len() != 0 || set.Add(0).Remove(0) {
		t.Errorf("the walk saw %d of %d, and left %d", seen, members, set.Len())
	}
}
