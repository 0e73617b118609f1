package inspect

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"shunt/config/model"
	"shunt/config/plan"
)

// Percent writes a percentage with no more digits than it needs.
func Percent(percent float64) string {
	return strconv.FormatFloat(math.Round(percent*1e4)/1e4, 'g', 4, 64) + "%"
}

// DescribeCaller writes a namespace and any labels.
func DescribeCaller(c model.Caller) string {
	return strings.TrimSpace(c.Namespace + " " + c.Labels.String())
}

func oneOf[T any](values []T) string {
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = fmt.Sprint(value)
	}
	return strings.Join(texts, " or ")
}

func describeNames(patterns []string) string {
	if slices.Equal(patterns, []string{""}) {
		return "none"
	}
	return oneOf(patterns)
}

func portRanges(ranges []model.PortRange) (texts []string) {
	for _, r := range ranges {
		texts = append(texts, strings.TrimSuffix(fmt.Sprintf("%d-%d", r.First, r.Last), fmt.Sprintf("-%d", r.First)))
	}
	return texts
}

// conditions are phrases that must all hold.
type conditions []string

func (c *conditions) add(subject, wanted string) {
	if wanted != "" {
		*c = append(*c, subject+" "+wanted)
	}
}

func (c *conditions) addCaller(s model.Source) {
	c.add("namespace", s.Namespace)
	c.add("labels", s.Labels.String())
}

func (c conditions) or(otherwise string) string { return cmp.Or(strings.Join(c, ", "), otherwise) }

func describeConnections(rule *plan.L4Rule) string {
	var c conditions
	c.addCaller(rule.Source)
	c.add("to", oneOf(rule.DestinationSubnets))
	c.add("from", oneOf(rule.SourceSubnets))
	c.add("from port", oneOf(portRanges(rule.SourcePorts)))
	c.add("server name", describeNames(rule.SNI))
	return c.or("any connection")
}

// describeWithin adds the conditions of a chain to those of a rule in it.
func describeWithin(m *model.ChainMatch, rule string) string {
	c := conditions{"no other chain"}
	if m != nil {
		c = nil
		if m.Port != 0 {
			c.add("to port", strconv.Itoa(int(m.Port)))
		}
		c.add("to", oneOf(m.DestinationSubnets))
		c.add("server name", oneOf(m.SNI))
		c.add("begins", [...]string{model.Yes: "with TLS", model.No: "without TLS"}[m.TLS])
		c.add("ALPN", oneOf(m.ALPN))
		c.add("peer", oneOf(m.PeerSubnets))
		c.add("from", [...]string{model.Yes: "this machine", model.No: "another machine"}[m.Local])
		c.add("from", oneOf(m.SourceSubnets))
		c.add("from port", oneOf(m.SourcePorts))
	}
	if len(c) == 0 || !strings.HasPrefix(rule, "any ") {
		c = append(c, rule)
	}
	return strings.Join(c, ", ")
}

// describeRequests also names the callers that the match's table is for.
func describeRequests(m *model.HTTPMatch, callers model.Source) string {
	var c conditions
	c.addCaller(callers)
	c.addCaller(m.Source)
	c.add("method", oneOf(m.Methods))
	if m.Path.Kind != model.MatchAny {
		c.add("path", m.Path.String())
	}
	for _, header := range m.Headers {
		subject := "header " + header.Name
		if header.Cookie != "" {
			subject = "cookie " + header.Cookie
		}
		if header.Claim != nil {
			subject = "claim " + strings.Join(*header.Claim, ".")
		}
		if header.Invert {
			subject += " not"
		}
		c.add(subject, header.String())
	}
	for _, query := range m.Query {
		c.add("query "+query.Name, query.String())
	}
	if m.Chance != nil {
		c.add("by chance", strings.TrimSpace(Percent(m.Chance.Percent)+" "+m.Chance.RuntimeKey))
	}
	return c.or("any request")
}

// describeMiss adds both sides to the condition that L4Rule.Miss names.
func describeMiss(condition string, rule *plan.L4Rule, c *plan.Connection) string {
	var wants, got string
	switch condition {
	case "source namespace":
		wants, got = rule.Source.Namespace, c.Caller.Namespace
	case "source labels":
		wants, got = rule.Source.Labels.String(), c.Caller.Labels.String()
	case "destination subnet":
		wants, got = oneOf(rule.DestinationSubnets), c.Destination.Addr().String()
	case "source subnet":
		if wants, got = oneOf(rule.SourceSubnets), "no --source"; c.Source.Addr().IsValid() {
			got = c.Source.Addr().String()
		}
	case "source port":
		if wants, got = oneOf(portRanges(rule.SourcePorts)), "no port in --source"; c.Source.Port() != 0 {
			got = strconv.Itoa(int(c.Source.Port()))
		}
	case "server name":
		wants, got = describeNames(rule.SNI), c.SNI
	default:
		return condition
	}
	return fmt.Sprintf("%s: wants %s, got %s", condition, wants, cmp.Or(got, "none"))
}

// nameOf falls back on what was written, for a destination that is not defined.
func nameOf(target plan.Target) string {
	if target.Cluster != "" || target.Spec == nil {
		return string(target.Cluster)
	}
	return strings.TrimSuffix(target.Spec.Host+"/"+target.Spec.Subset, "/")
}
