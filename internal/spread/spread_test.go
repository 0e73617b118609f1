package spread

import "testing"

func TestRoundVisitsEachUnitOnce(t *testing.T) {
	for total := uint64(1); total <= 300; total++ {
		stride, seen := Stride(total, 2), map[uint64]bool{}
		for turn := range total {
			seen[turn*stride%total] = true
		}
		if len(seen) != int(total) {
			t.Errorf("a stride of %d visits %d of %d units", stride, len(seen), total)
		}
	}
}

// Nodes of different releases must send a key to the same endpoint.
func TestMixIsSplitMix64(t *testing.T) {
	if got, want := Mix(0x9e3779b97f4a7c15), uint64(0xe220a8397b1dcdaf); got != want {
		t.Errorf("the first value for seed 0 is %#x, want %#x", got, want)
	}
}
