package gatewayapi

import (
	"slices"

	"shunt/config/internal/dialect"
)

// IsForeign reports whether an object of a cluster is another controller's business: a Gateway of another class, or a route
// with no parent that is shunt's. The object may have errors. loaded returns the one of an ID that is in force, or nil.
func IsForeign(object dialect.Object, loaded func(dialect.ID) dialect.Object) bool {
	isOurs := func(g *gateway) bool {
		c, _ := loaded(dialect.ID{Kind: classKind, Name: g.class}).(*class)
		return g.isOurs(c)
	}
	switch o := object.(type) {
	case *gateway:
		return o.fromAPI && o.class != "" && !isOurs(o)
	case *route:
		return o.fromAPI && !o.toDefaults && len(o.parents) > 0 && !slices.ContainsFunc(o.parents, func(parent reference) bool {
			g, _ := loaded(dialect.ID{Kind: gatewayKind, Namespace: parent.in, Name: parent.Name}).(*gateway)
			return parent.Kind == serviceKind || parent.is(Group, gatewayKind) && g != nil && isOurs(g)
		})
	}
	return false
}

// isOurs takes the Gateway's class, or nil if that is not loaded.
func (g *gateway) isOurs(c *class) bool {
	if c == nil {
		return g.class == defaultClass
	}
	return c.controller == Controller
}
