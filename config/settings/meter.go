package settings

import "github.com/spf13/pflag"

// IstioMetrics is about Istio's standard series.
type IstioMetrics struct {
	On        bool
	Cluster   string
	MaxSeries int
}

func istioMetrics(s *Settings, f *pflag.FlagSet) {
	m := &s.IstioMetrics
	f.BoolVar(&m.On, "istio-metrics", false, "also export Istio's standard series, which Flagger, Argo Rollouts and Kiali query")
	f.StringVar(&m.Cluster, "istio-cluster", "Kubernetes", "the cluster's `name` in those series")
	f.Var(count(&m.MaxSeries, "4096"), "max-istio-series", "sets of labels that those series may have on this node")
}
