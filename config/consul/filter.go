package consul

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hashicorp/go-bexpr" // At Consul's own version: later ones give other answers.
)

// maxFilterSteps bounds the parser, whose work is exponential in the depth of parentheses.
const maxFilterSteps = 500_000

var (
	// filterWord is a string, or a bare word or selector.
	filterWord = regexp.MustCompile("\"[^\"]*\"|`[^`]*`|[a-zA-Z][\\w/.]*")
	// looseWord has a slash, or a dot before a digit.
	looseWord = regexp.MustCompile(`^[a-zA-Z].*(/|\.\d)`)
	// selectorWord is a selector, dotted or as a JSON pointer.
	selectorWord = regexp.MustCompile(`^("/)?(Node|Service|Checks)[./]`)
	// laterOperator matches what later versions of the filter language added.
	laterOperator = regexp.MustCompile(`(?s)\b(any|all)\s.+\sas\s.+\{.+\}|\sis\s+(not\s+)?nil\b`)
)

// filter is a subset's condition on instances. With no evaluator it selects none.
type filter struct{ evaluator *bexpr.Evaluator }

// readFilter returns nil for an empty filter, which selects every instance.
func readFilter(v value) *filter {
	text := strings.TrimSpace(v.Text())
	if text == "" {
		if v.Text() != "" {
			v.refusedByConsul("a filter cannot be blank; remove it")
		}
		return nil
	}
	if err := checkSyntax(text); err != nil {
		switch quoted := quoteLooseWords(text); {
		case quoted != text && checkSyntax(quoted) == nil:
			v.refusedByConsul("write it as %s", quoted)
			text = quoted
		case laterOperator.MatchString(text):
			v.refusedByConsul("its filters have no any, all or nil, so this selects no instance; use in, contains or is empty")
			return &filter{}
		default:
			v.Errorf("%q is not a filter (a value with a dash needs quotes): %s", text, strings.ReplaceAll(err.Error(), "\n", "; "))
			return &filter{}
		}
	}
	// Consul stores a filter that does not fit an instance's fields, and then fails to list the subset.
	evaluator, err := bexpr.CreateEvaluatorForType(text, nil, (*facts)(nil))
	if err != nil {
		v.Warnf("this filter can select no instance: %s", explainMisfit(text, err))
	}
	return &filter{evaluator}
}

func checkSyntax(text string) error {
	_, err := bexpr.Parse("", []byte(text), bexpr.MaxExpressions(maxFilterSteps))
	return err
}

// quoteLooseWords respells words such as v1.2 and Service.Meta.a/b, and JSON pointers, in Consul's grammar.
func quoteLooseWords(text string) string {
	return filterWord.ReplaceAllStringFunc(text, func(word string) string {
		var path []string
		switch isSelector := selectorWord.MatchString(word); {
		case isSelector && word[0] == '"':
			path = strings.Split(word[2:len(word)-1], "/")
		case !looseWord.MatchString(word):
			return word
		case isSelector:
			path = strings.Split(word, ".")
		default:
			return strconv.Quote(word)
		}
		selector := path[0]
		for _, key := range path[1:] {
			selector += fmt.Sprintf("[%q]", strings.NewReplacer("~1", "/", "~0", "~").Replace(key))
		}
		return selector
	})
}

// explainMisfit says what to do about a filter that parses but does not fit the fields.
func explainMisfit(text string, err error) string {
	tree, _ := bexpr.Parse("", []byte(text))
	root, _ := tree.(bexpr.Expression)
	known, _ := bexpr.GenerateFieldConfigurations(facts{})
	for _, match := range matchesOf(root) {
		field := &bexpr.FieldConfiguration{SubFields: known}
		for _, name := range match.Selector {
			if field = cmp.Or(field.SubFields[bexpr.FieldName(name)], field.SubFields[bexpr.FieldNameAny]); field == nil {
				return fmt.Sprintf("an instance has no %s (names are case-sensitive, as in Service.Meta.version)", match.Selector)
			}
		}
		takes := func(operator bexpr.MatchOperator) bool { return slices.Contains(field.SupportedOperations, operator) }
		switch {
		case takes(match.Operator):
		case match.Value == nil && takes(bexpr.MatchMatches):
			return fmt.Sprintf(`only a list or a map can be empty, so compare %s with ""`, match.Selector)
		case match.Value != nil && takes(bexpr.MatchIn):
			return fmt.Sprintf("%s has many values, so write %q in %[1]s", match.Selector, match.Value.Raw)
		}
	}
	return err.Error()
}

func matchesOf(expression bexpr.Expression) []*bexpr.MatchExpression {
	switch e := expression.(type) {
	case *bexpr.UnaryExpression:
		return matchesOf(e.Operand)
	case *bexpr.BinaryExpression:
		return append(matchesOf(e.Left), matchesOf(e.Right)...)
	case *bexpr.MatchExpression:
		return []*bexpr.MatchExpression{e}
	}
	return nil
}

// selects reports whether the filter holds for an instance.
func (f *filter) selects(i *instance) bool {
	if f == nil || f.evaluator == nil {
		return f == nil
	}
	ok, err := f.evaluator.Evaluate(&i.facts)
	return ok && err == nil
}
