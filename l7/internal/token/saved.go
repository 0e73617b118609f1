package token

import "shunt/l7/route"

// Saved is the claims of a token that has been verified, in a form that can pass to another daemon. It implements route.Claims.
type Saved struct {
	Name    string            `json:"principal,omitempty"`
	Texts   []string          `json:"values,omitempty"`
	Members map[string]*Saved `json:"members,omitempty"`
}

// Save returns nil for a request that had no token.
func Save(claims route.Claims) *Saved {
	t, verifiedHere := claims.(*Token)
	if !verifiedHere {
		saved, _ := claims.(*Saved)
		return saved
	}
	saved := t.claims.save()
	saved.Name = t.principal
	return saved
}

func (c *claim) save() *Saved {
	s := &Saved{Texts: c.values, Members: map[string]*Saved{}}
	for name, member := range c.members {
		s.Members[name] = member.save()
	}
	return s
}

// Values implements route.Claims.
func (s *Saved) Values(path []string) []string {
	for _, name := range path {
		if s = s.Members[name]; s == nil {
			return nil
		}
	}
	return s.Texts
}

// Principal implements route.Claims.
func (s *Saved) Principal() string { return s.Name }
