package istio

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"shunt/config/internal/dialect"
	"shunt/config/internal/doc"
	"shunt/config/model"
)

const standInProblem = "no version of it has loaded"

// StandIn takes the place of a policy for as long as no version of that has loaded. It denies what the policy selects.
type StandIn struct {
	dialect.Object
	// Guessed says that the policy's text did not parse, so that its ID may be wrong.
	Guessed bool
}

// StandIns returns one for each policy in an input that would admit, deny or check traffic. The documents are those that parsed.
func StandIns(name string, data []byte, documents []*doc.Document, opts dialect.Options) (all []StandIn) {
	if !opts.Identity {
		return nil
	}
	parsed := map[int]bool{}
	for _, d := range documents {
		parsed[d.Root.Lookup("kind").Origin().Line] = true
		if r := (&reader{Document: d, opts: opts}); isSecurity(d) && !r.onlyReports() {
			all = append(all, StandIn{Object: r.standIn()})
		}
	}
	text, err := doc.Decode(data)
	if err != nil {
		text = string(data)
	}
	return append(all, guessStandIns(name, text, parsed)...)
}

func (r *reader) onlyReports() bool {
	dryRun, _ := strconv.ParseBool(r.Annotations[dryRunAnnotation])
	return r.Kind == accessKind && (dryRun || strings.EqualFold(r.Root.Lookup("spec").Lookup("action").Scalar(), "AUDIT"))
}

// standIn is for all that the policy could select, if there is any doubt about its selector.
func (r *reader) standIn() *securityPolicy {
	var doubts model.Diagnostics
	spec := r.Value(&doubts).Object().Get("spec").Object()
	at, targets := r.attachment(spec), r.targets(spec)
	if doubts.HasErrors() {
		at.Labels, targets = nil, nil
	}
	at.Confined = r.Kind == peerKind && spec.Has("selector") && (len(at.Labels) > 0 || doubts.HasErrors())
	return &securityPolicy{resource: r.id(), access: denial(at, standInProblem), targets: targets, standsIn: true}
}

// The patterns are compiled at their first use.
var (
	separator   = lazyPattern(`(?m)^---`)
	comment     = lazyPattern(`(?m)(^|\s)#.*`)
	kindField   = lazyPattern(`\bkind["']?\s*:\s*["']?(` + peerKind + "|" + accessKind + "|" + tokenKind + `)\b`)
	nameField   = lazyPattern(`\bname["']?\s*:[ \t]*["']?([-.\w]+)`)
	inNamespace = lazyPattern(`\bnamespace["']?\s*:[ \t]*["']?([-.\w]+)`)
)

func lazyPattern(source string) func() *regexp.Regexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(source) })
}

func blankComment(text string) string { return strings.Repeat("\n", strings.Count(text, "\n")) }

// guessStandIns looks for policies in the documents whose kind is on none of the parsed lines. Each denies its whole namespace.
func guessStandIns(file, text string, parsed map[int]bool) (all []StandIn) {
	if !strings.Contains(text, securityGroup) {
		return nil
	}
	first := 1
	for _, part := range separator().Split(comment().ReplaceAllStringFunc(text, blankComment), -1) {
		start, lines := first, strings.Count(part, "\n")
		first += lines
		whole := false
		for line := start; line <= first && !whole; line++ {
			whole = parsed[line]
		}
		kind := kindField().FindStringSubmatchIndex(part)
		if whole || kind == nil || !strings.Contains(part, securityGroup) {
			continue
		}
		found := func(field *regexp.Regexp) string {
			return strings.Clone(slices.Concat(field.FindStringSubmatch(part), []string{"", ""})[1])
		}
		at := model.Attachment{
			Origin: model.Origin{File: file, Line: start + strings.Count(part[:kind[0]], "\n")},
			Name:   cmp.Or(found(nameField()), "unnamed"), Namespace: cmp.Or(found(inNamespace()), doc.DefaultNamespace),
		}
		id := dialect.ID{Kind: found(kindField()), Namespace: at.Namespace, Name: at.Name}
		all = append(all, StandIn{&securityPolicy{resource: resource{id}, access: denial(at, standInProblem), standsIn: true}, true})
	}
	return all
}
