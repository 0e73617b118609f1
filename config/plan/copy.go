package plan

import "reflect"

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
