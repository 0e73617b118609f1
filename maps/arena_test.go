package maps

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// The model is one flag for each index.
func TestArenaAgreesWithModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(1, 64).Draw(t, "size")
		a := newArena(size, "max-things", "things")
		var held []extent
		model := []byte("x" + strings.Repeat(".", size))
		mark := func(e extent, flag byte) {
			for i := range e.count {
				model[e.first+i] = flag
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"take": func(t *rapid.T) {
				count := rapid.IntRange(0, 12).Draw(t, "count")
				want := strings.Index(string(model), strings.Repeat(".", count))
				e, err := a.take(count)
				if want < 0 {
					if limit, ok := errors.AsType[*LimitError](err); !ok || *limit != (LimitError{"max-things", size, "things"}) {
						t.Fatalf("%d do not fit in %s, and the error is %v", count, model, err)
					}
					return
				}
				if err != nil || int(e.first) != want || int(e.count) != count {
					t.Fatalf("got %d at %d of %s (%v), want %d at %d", e.count, e.first, model, err, count, want)
				}
				mark(e, 'x')
				held = append(held, e)
			},
			"release": func(t *rapid.T) {
				if len(held) == 0 {
					t.Skip()
				}
				i := rapid.IntRange(0, len(held)-1).Draw(t, "extent")
				held[i].release()
				mark(held[i], '.')
				held = slices.Delete(held, i, i+1)
			},
			"": func(t *rapid.T) {
				if want := strings.Count(string(model), "x") - 1; a.used != want {
					t.Fatalf("%d are used, want %d", a.used, want)
				}
				if want := strings.LastIndex(string(model), "x"); a.end() != want {
					t.Fatalf("%s ends at %d, want %d", model, a.end(), want)
				}
				if want := strings.Count(string(model), "x."); len(a.free) != want {
					t.Fatalf("%s has %d gaps, and the arena %d", model, want, len(a.free))
				}
			},
		})
	})
}
