package consul

import (
	"fmt"
	"reflect"
	"regexp"
	"slices"

	"github.com/hashicorp/go-bexpr"
	"github.com/hashicorp/go-bexpr/grammar"
)

// maxFilterSteps bounds the parser, whose work is exponential in the depth of parentheses.
const maxFilterSteps = 500_000

// facts is what a filter can see of an instance. Fields are named as in Consul's health API.
type facts struct {
	Node    nodeFacts
	Service serviceFacts
	checks  []checkFacts
}

type nodeFacts struct {
	ID, Node, Address, Datacenter, Partition string
	Meta, TaggedAddresses                    map[string]string
}

type serviceFacts struct {
	Kind, ID, Service, Address, Namespace, Partition string

	Port              int
	Tags              []string
	Meta              map[string]string
	TaggedAddresses   map[string]taggedAddress
	Weights           struct{ Passing, Warning int }
	EnableTagOverride bool
	Connect           struct{ Native bool }
}

type taggedAddress struct {
	Address string
	Port    int
}

type checkFacts struct {
	Node, CheckID, Name, Status, Notes, ServiceID, ServiceName, Type string
	ServiceTags                                                      []string
}

// datum is one evaluation of a filter: an instance with one of its checks.
type datum struct {
	Node    *nodeFacts
	Service *serviceFacts
	Checks  checkFacts
}

// filter is a subset's condition on instances.
type filter struct {
	evaluator   *bexpr.Evaluator
	readsChecks bool
	// flaws says why parts of it, though they parse, can hold for no instance.
	flaws []string
}

func parseFilter(text string) (*filter, error) {
	tree, err := grammar.Parse("", []byte(text), grammar.MaxExpressions(maxFilterSteps))
	if err != nil {
		return nil, err
	}
	f := &filter{}
	if f.evaluator, err = bexpr.CreateEvaluator(text); err != nil {
		return nil, err
	}
	if expression, ok := tree.(grammar.Expression); ok {
		f.inspect(expression)
	}
	return f, nil
}

func (f *filter) inspect(expression grammar.Expression) {
	switch e := expression.(type) {
	case *grammar.UnaryExpression:
		f.inspect(e.Operand)
	case *grammar.BinaryExpression:
		f.inspect(e.Left)
		f.inspect(e.Right)
	case *grammar.CollectionExpression:
		f.inspectSelector(e.Selector)
	case *grammar.MatchExpression:
		kind := f.inspectSelector(e.Selector)
		switch e.Operator {
		case grammar.MatchMatches, grammar.MatchNotMatches:
			if _, err := regexp.Compile(e.Value.Raw); err != nil {
				f.flaws = append(f.flaws, err.Error())
			}
		case grammar.MatchEqual, grammar.MatchNotEqual:
			if kind == reflect.Slice || kind == reflect.Map {
				f.flaws = append(f.flaws, fmt.Sprintf("%s has many values, so write %q in %[1]s", e.Selector, e.Value.Raw))
			}
		default:
		}
	}
}

// inspectSelector returns the kind of value that a selector reads.
func (f *filter) inspectSelector(selector grammar.Selector) reflect.Kind {
	f.readsChecks = f.readsChecks || slices.Index(selector.Path, "Checks") == 0
	t := reflect.TypeFor[datum]()
	for _, part := range selector.Path {
		if t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		if t.Kind() == reflect.Map || t.Kind() == reflect.Slice {
			t = t.Elem()
			continue
		}
		if t.Kind() == reflect.Struct {
			if field, ok := t.FieldByName(part); ok {
				t = field.Type
				continue
			}
		}
		f.flaws = append(f.flaws, fmt.Sprintf("an instance has no %s (names are case-sensitive, as in Service.Meta.version)", selector))
		return reflect.Invalid
	}
	return t.Kind()
}

// selects reports whether the filter holds; one on Checks must hold for any one check.
func (f *filter) selects(of *facts) bool {
	holds := func(check checkFacts) bool {
		ok, err := f.evaluator.Evaluate(datum{&of.Node, &of.Service, check})
		return ok && err == nil
	}
	if f.readsChecks && len(of.checks) > 0 {
		return slices.ContainsFunc(of.checks, holds)
	}
	return holds(checkFacts{})
}

// admits reports whether an instance is in the subset and healthy enough for it.
func (s subset) admits(i *instance) bool {
	healthy := i.status == passing || i.status == warning && !s.onlyPassing
	return healthy && (s.filter == nil || s.filter.selects(&i.facts))
}
