package census

import (
	"sync"
	"testing"
)

func TestAKeyInUseKeepsItsEntry(t *testing.T) {
	var table Table[int, int]
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() {
			for i := range 3000 {
				e, _ := table.Join(i%3, nil)
				if table.Prune(); table.Find(i%3) != e || e.Users() == 0 {
					t.Error("an entry was forgotten while it had a user")
				}
				e.Leave()
			}
		})
	}
	all.Wait()
}

func TestUnusedKeysDoNotPileUp(t *testing.T) {
	var table Table[int, int]
	for key := range 10000 {
		e, others := table.Join(key, func(value *int) { *value = key })
		if e.Leave(); others != 0 || e.Value != key {
			t.Fatalf("the new key %d has %d other users, and the value %d", key, others, e.Value)
		}
	}
	left := 0
	for range table.All() {
		left++
	}
	if left > 1000 {
		t.Errorf("%d unused entries are left", left)
	}
}
