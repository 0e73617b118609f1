package ratelimit

import (
	"cmp"
	"container/list"
	"hash/maphash"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"shunt/config/model"
	"shunt/l7/route"
)

const defaultDynamic = 20

// Buckets holds the tokens of local limits. The zero value is ready, and it is safe for concurrent use.
type Buckets struct {
	mu       sync.RWMutex
	seed     maphash.Seed
	seeded   sync.Once
	families map[familyKey]*family
}

// familyKey is all that must stay for tokens to last from plan to plan.
type familyKey struct {
	name string
	// entries is a hash of a descriptor's, or 0.
	entries uint64
	size    model.TokenBucket
}

// family is one bucket, or for a descriptor with empty values one for each of the latest.
type family struct {
	mu     sync.Mutex
	only   bucket
	values map[uint64]*list.Element
	recent list.List // Of *bucket, the latest first.
}

// bucket counts the tokens that are gone, so that its zero value is full.
type bucket struct {
	used  float64
	at    time.Time
	value uint64
}

// Quota is the state of a bucket after a request.
type Quota struct {
	Limit, Remaining uint32
	// Reset is the seconds until there is a token.
	Reset uint32
}

func (b *bucket) take(size model.TokenBucket) (q Quota, ok bool) {
	now, perSecond := time.Now(), float64(size.Fill)/max(size.Interval, 1).Seconds()
	b.used, b.at = max(0, b.used-now.Sub(b.at).Seconds()*perSecond), now
	if ok = b.used+1 <= float64(size.Max); ok {
		b.used++
	}
	left := float64(size.Max) - b.used
	if q = (Quota{Limit: size.Max, Remaining: uint32(left)}); left < 1 && perSecond > 0 {
		q.Reset = uint32(min(math.Ceil((1-left)/perSecond), math.MaxInt32))
	}
	return q, ok
}

func (b *Buckets) family(key familyKey) *family {
	b.mu.RLock()
	f := b.families[key]
	b.mu.RUnlock()
	if f != nil {
		return f
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.families == nil {
		b.families = map[familyKey]*family{}
	}
	if b.families[key] == nil {
		b.families[key] = new(family)
	}
	return b.families[key]
}

// take draws on the bucket of a value, or with 0 on the only one.
func (b *Buckets) take(key familyKey, value uint64, most uint32) (Quota, bool) {
	f := b.family(key)
	f.mu.Lock()
	defer f.mu.Unlock()
	if value == 0 {
		return f.only.take(key.size)
	}
	element := f.values[value]
	if element == nil {
		if f.values == nil {
			f.values = map[uint64]*list.Element{}
		}
		for len(f.values) >= int(cmp.Or(most, defaultDynamic)) {
			delete(f.values, f.recent.Remove(f.recent.Back()).(*bucket).value)
		}
		element = f.recent.PushFront(&bucket{value: value})
		f.values[value] = element
	}
	f.recent.MoveToFront(element)
	return element.Value.(*bucket).take(key.size)
}

// mix adds text to a hash, which is never 0.
func (b *Buckets) mix(sum uint64, text string) uint64 {
	b.seeded.Do(func() { b.seed = maphash.MakeSeed() })
	return maphash.Comparable(b.seed, [2]uint64{sum, maphash.String(b.seed, text)}) | 1
}

func (b *Buckets) keyOf(limit *model.LocalLimit, d *model.LocalDescriptor) familyKey {
	key := familyKey{name: limit.Name, size: d.Bucket}
	for _, e := range d.Entries {
		key.entries = b.mix(b.mix(key.entries, e.Key), e.Value)
	}
	return key
}

// Admits takes a token for a new connection.
func (b *Buckets) Admits(rate *model.ConnectionRate) bool {
	_, ok := b.take(connectionKey(rate), 0, 0)
	return ok
}

// connectionKey has even entries, as no descriptor's has.
func connectionKey(rate *model.ConnectionRate) familyKey { return familyKey{rate.Name, 2, rate.Bucket} }

// Retain drops the buckets of all other limits. It asks for the list only if there are any.
func (b *Buckets) Retain(inForce func() (map[*model.LocalLimit]bool, []*model.ConnectionRate)) {
	b.mu.RLock()
	none := len(b.families) == 0
	b.mu.RUnlock()
	if none {
		return
	}
	wanted := map[familyKey]bool{}
	limits, rates := inForce()
	for limit := range limits {
		if limit.Bucket != nil {
			wanted[familyKey{name: limit.Name, size: *limit.Bucket}] = true
		}
		for i := range limit.Descriptors {
			wanted[b.keyOf(limit, &limit.Descriptors[i])] = true
		}
	}
	for _, rate := range rates {
		wanted[connectionKey(rate)] = true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.families, func(key familyKey, _ *family) bool { return !wanted[key] })
}

// match is a descriptor of a limit that a request has, with the hash of the values that it leaves open.
type match struct {
	descriptor *model.LocalDescriptor
	value      uint64
}

func (m match) rate() float64 {
	return float64(m.descriptor.Bucket.Fill) / float64(max(m.descriptor.Bucket.Interval, 1))
}

// find prefers a descriptor that spells out every value.
func (b *Buckets) find(limit *model.LocalLimit, entries []entry) (found match) {
next:
	for i := range limit.Descriptors {
		m := match{descriptor: &limit.Descriptors[i]}
		if len(m.descriptor.Entries) != len(entries) {
			continue
		}
		for j, want := range m.descriptor.Entries {
			if want.Key != entries[j].key || want.Value != "" && want.Value != entries[j].value {
				continue next
			} else if want.Value == "" {
				m.value = b.mix(m.value, entries[j].value)
			}
		}
		if m.value == 0 {
			return m
		} else if found.descriptor == nil {
			found = m
		}
	}
	return found
}

// Take draws on each bucket that a request meets, the slowest to fill first, until one is empty. It returns the quota
// of that one, or else of the first, and reports whether there was any. The destination is as in Limiter.Over.
func (b *Buckets) Take(limit *model.LocalLimit, options *model.HTTPOptions, destination string, req *route.Request, router *route.Router) (q Quota, counted, ok bool) {
	var room [8]entry
	matches := make([]match, 0, 8)
	from := subject{options: options, destination: destination, req: req}
	for i := range limit.RateLimits {
		if !router.Draw(limit.RateLimits[i].Enabled) {
			continue
		}
		if entries := from.describe(room[:0], limit.RateLimits[i].Actions); len(entries) > 0 {
			if m := b.find(limit, entries); m.descriptor != nil && !slices.Contains(matches, m) {
				matches = append(matches, m)
			}
		}
	}
	slices.SortStableFunc(matches, func(a, b match) int { return cmp.Compare(a.rate(), b.rate()) })
	for _, m := range matches {
		own, ok := b.take(b.keyOf(limit, m.descriptor), m.value, limit.MaxDynamic)
		if !ok && !m.descriptor.Shadow {
			return own, true, false
		} else if !counted {
			q, counted = own, true
		}
	}
	if limit.Bucket != nil && (!counted || limit.AlwaysConsume) {
		if own, ok := b.take(familyKey{name: limit.Name, size: *limit.Bucket}, 0, 0); !ok || !counted {
			return own, true, ok
		}
	}
	return q, counted, true
}
