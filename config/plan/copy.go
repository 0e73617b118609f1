package plan

import (
	"maps"
	"reflect"
)

// WithClusters returns a plan that is the same but for its Clusters.
func (p *Plan) WithClusters(clusters map[ClusterID]*Cluster) *Plan {
	next := new(Plan)
	// Field by field, since the index holds a lock and must not be copied.
	for field, value := range reflect.ValueOf(p).Elem().Fields() {
		if field.IsExported() {
			reflect.ValueOf(next).Elem().FieldByIndex(field.Index).Set(value)
		}
	}
	next.Clusters = clusters
	return next
}

// Renamed returns names with some changes, in which a name with no meaning is gone. It alters neither.
func Renamed(names, changes map[string][]Name) map[string][]Name {
	if len(changes) == 0 {
		return names
	}
	next := make(map[string][]Name, len(names))
	maps.Copy(next, names)
	for host, meanings := range changes {
		if next[host] = meanings; len(meanings) == 0 {
			delete(next, host)
		}
	}
	return next
}
