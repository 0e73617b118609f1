package config

import (
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

// Needs returns what the last plan draws on in a cluster. It is as whole as the plan's rules and Services,
// whichever endpoints, pods and nodes the store has.
func (s *Store) Needs() model.Needs {
	needs := s.linked.wanted
	needs.Endpoints = map[model.ObjectName]bool{}
	if s.planner == nil {
		return needs
	}
	uses := s.planner.Uses()
	for _, service := range s.linked.copied {
		uses = append(uses, plan.Use{Service: service, Labels: true, Places: true})
	}
	suffix := ".svc." + s.opts.forReaders(false).ClusterDomain
	for _, use := range uses {
		name := model.ObjectName{Namespace: use.Namespace}
		name.Name, _ = strings.CutSuffix(use.Name, "."+use.Namespace+suffix)
		isService, fromAPI := s.kube.HasService(name)
		selects := len(use.Selector) > 0 && !use.ListsPods
		switch {
		case isService && !fromAPI && use.Labels:
			// Its slices may be files too, of which a cluster knows nothing.
			needs.Pods = append(needs.Pods, model.PodSelector{Namespace: use.Namespace})
		case selects, use.Accounts && isService:
			needs.Pods = append(needs.Pods, model.PodSelector{Namespace: use.Namespace, Labels: use.Selector})
		}
		if isService {
			needs.Endpoints[name] = needs.Endpoints[name] || use.Labels && fromAPI
		}
		needs.Nodes = needs.Nodes || use.Places && (isService || selects)
	}
	needs.Pods = append(needs.Pods, s.planner.CoveredPods()...)
	slices.SortFunc(needs.Pods, func(a, b model.PodSelector) int {
		return strings.Compare(a.Namespace+" "+a.Labels.String(), b.Namespace+" "+b.Labels.String())
	})
	return needs
}
