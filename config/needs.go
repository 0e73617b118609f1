package config

import (
	"maps"
	"slices"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

// Needs returns what the last plan draws on in a cluster. It is as whole as the plan's rules and Services,
// whichever endpoints, pods and nodes the store has.
func (s *Store) Needs() model.Needs {
	needs, uses := model.Needs{Endpoints: map[model.ObjectName]bool{}}, s.planner.Uses()
	for _, notes := range notesOf(s.linker.noted) {
		needs.Secrets, needs.ConfigMaps = append(needs.Secrets, notes.wanted.Secrets...), append(needs.ConfigMaps, notes.wanted.ConfigMaps...)
		needs.Namespaces = needs.Namespaces || notes.wanted.Namespaces
		for _, service := range notes.copied {
			uses = append(uses, plan.Use{Service: service, Labels: true, Places: true})
		}
	}
	suffix := ".svc." + s.opts.forReaders(false).ClusterDomain
	for _, use := range uses {
		name := model.ObjectName{Namespace: use.Namespace}
		name.Name, _ = strings.CutSuffix(use.Name, "."+use.Namespace+suffix)
		isService, fromAPI := s.linker.kube.HasService(name)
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
	// Each is spelt once, since there may be thousands.
	byText := map[string]model.PodSelector{}
	for _, pods := range needs.Pods {
		byText[pods.Namespace+" "+pods.Labels.String()] = pods
	}
	needs.Pods = needs.Pods[:0]
	for _, text := range slices.Sorted(maps.Keys(byText)) {
		needs.Pods = append(needs.Pods, byText[text])
	}
	return needs
}
