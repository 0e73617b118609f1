package consul

import (
	"cmp"
	"math"
)

func readSplitter(e entry, b *block) *splitter {
	s := &splitter{entry: e}
	splits := b.required("Splits")
	var total uint64
	lines := map[[4]string]int{}
	for _, item := range splits.items() {
		fields := item.block()
		next := split{
			to:      readReference(fields),
			weight:  readWeight(fields.get("Weight")),
			request: readHeaderChanges(fields.get("RequestHeaders")), response: readHeaderChanges(fields.get("ResponseHeaders")),
		}
		fields.close()
		// Consul compares the fields as they are written, and takes any split with a block of header changes for a new one.
		if !fields.get("RequestHeaders").Exists() && !fields.get("ResponseHeaders").Exists() {
			written := [4]string{
				cmp.Or(fields.get("Service").Text(), b.Node().LookupAnyCase("Name").Scalar(), e.service.name), next.to.subset,
				fields.get("Namespace").Text(), fields.get("Partition").Text(),
			}
			if line, repeated := lines[written]; repeated {
				item.reject("the split on line %d also goes to %s; merge them", line, target{serviceName: e.service}.follow(next.to))
			}
			lines[written] = item.Origin().Line
		}
		total += uint64(next.weight)
		s.splits = append(s.splits, next)
	}
	if len(s.splits) > 0 && total != wholeWeight {
		splits.Errorf("the weights total %v; each Weight is a percentage, and they must total 100", float64(total)*100/wholeWeight)
	}
	return s
}

// readWeight reads a percentage as a share of wholeWeight. It rounds at Consul's precision, so that the totals agree.
func readWeight(v value) uint32 {
	return uint32(math.Round(float64(float32(v.Float(0, 100)) * (wholeWeight / 100))))
}
