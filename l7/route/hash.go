package route

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/cespare/xxhash/v2"

	"shunt/config/model"
)

// Affinity is the key of a request for a consistent hash.
type Affinity struct {
	Hash uint64
	// Found is false if the request has none of the keys.
	Found bool
	// SetCookies are the set-cookie values that the response must carry.
	SetCookies []string
}

// Hash combines the keys that a request has. It is the same on every node.
func Hash(keys []model.HashKey, req *Request) Affinity {
	var a Affinity
	for i := range keys {
		key := &keys[i]
		var value string
		switch key.Source {
		case model.HashHeader:
			value, _ = req.Get(key.Name)
		case model.HashQuery:
			value, _ = req.Parameter(key.Name)
		case model.HashCookie:
			if value, _ = req.cookie(key.Name); value == "" && key.SetCookie != nil {
				value = fmt.Sprintf("%016x", rand.Uint64())
				a.SetCookies = append(a.SetCookies, setCookie(key.Name, value, key.SetCookie))
			}
		case model.HashSourceAddress:
			a.addAddress(req.Source.Addr())
		}
		if value != "" {
			a.add(xxhash.Sum64String(value))
		}
		if key.Terminal && a.Found {
			break
		}
	}
	return a
}

// HashConnection is Hash for a relayed connection, which has only its source address.
func HashConnection(keys []model.HashKey, source netip.Addr) Affinity {
	var a Affinity
	for i := range keys {
		if keys[i].Source == model.HashSourceAddress {
			a.addAddress(source)
		}
	}
	return a
}

func (a *Affinity) addAddress(addr netip.Addr) {
	if addr.IsValid() {
		bytes := addr.As16()
		a.add(xxhash.Sum64(bytes[:]))
	}
}

// add rotates first, so that equal values do not cancel out.
func (a *Affinity) add(hash uint64) { a.Hash, a.Found = bits.RotateLeft64(a.Hash, 1)^hash, true }

func setCookie(name, value string, cookie *model.Cookie) string {
	line := name + `="` + value + `"`
	if cookie.TTL > 0 {
		line += fmt.Sprintf("; Max-Age=%d", max(1, int64(cookie.TTL/time.Second)))
	}
	if cookie.Path != "" {
		line += "; Path=" + cookie.Path
	}
	for _, attribute := range cookie.Attributes {
		line += "; " + attribute
	}
	return oneLine(line + "; HttpOnly")
}
