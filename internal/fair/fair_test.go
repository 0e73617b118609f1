package fair

import "testing"

func takeAll(s Share) (taken int) {
	for s.Take() {
		taken++
	}
	return taken
}

func TestEachPartyLeavesRoomForTheNext(t *testing.T) {
	p := New(1024)
	for party, want := range []int{768, 192, 48, 12, 3, 1, 0} {
		if got := takeAll(p.Of(uint64(party))); got != want {
			t.Errorf("party %d got %d, want %d", party, got, want)
		}
	}
}

func TestPartiesThatKeepAskingEndLevel(t *testing.T) {
	p := New(700)
	first, second := takeAll(p.Of(1)), takeAll(p.Of(2))
	for range 1000 {
		p.Of(1).Give()
		first += takeAll(p.Of(1)) - 1
		second += takeAll(p.Of(2))
	}
	if first > 310 || second < 290 {
		t.Errorf("they hold %d and %d", first, second)
	}
	for range first {
		p.Of(1).Give()
	}
	if used, _ := p.Used(); used != second || p.held.Find(1).Users() != 0 {
		t.Errorf("%d are used, %d by the first", used, p.held.Find(1).Users())
	}
	if p.Resize(second); p.Of(3).Take() {
		t.Error("a full pool gave a unit")
	}
}

func TestWhatFitsOnePoolIsInheritedByTheNextInAnyOrder(t *testing.T) {
	p := New(1024)
	for party, held := range []int{1, 3, 12, 48, 192, 768} {
		for i := range held {
			if !p.Of(uint64(party)).Inherit() {
				t.Fatalf("party %d inherited %d of %d", party, i, held)
			}
		}
	}
	if p.Of(0).Inherit() {
		t.Error("a full pool gave a unit")
	}
}
