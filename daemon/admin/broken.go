package admin

import (
	"fmt"
	"slices"

	"shunt/config/model"
)

// Version says which version of a broken input is in force.
type Version string

// The versions. ThisVersion was good until something that it relies on was removed.
const (
	LastGoodVersion Version = "last-good"
	NoVersion       Version = "none"
	ThisVersion     Version = "this"
)

// BrokenInput is a file, a folder or an object of an API that has an error.
type BrokenInput struct {
	Name    string  `json:"name"`
	Source  string  `json:"source,omitempty"`
	InForce Version `json:"inForce"`
	// Error is the first of its errors.
	Error model.Diagnostic `json:"error"`
}

// Consequence says what is in force, in a sentence that names the input.
func (b *BrokenInput) Consequence() string {
	switch b.InForce {
	case LastGoodVersion:
		return b.Name + " has an error, so its last good version is in force"
	case NoVersion:
		return b.Name + " has an error and no good version, so none of it is in force"
	default:
		return b.Name + " is in force, but has an error"
	}
}

func (b *BrokenInput) String() string {
	text := b.Consequence() + ": "
	if b.Error.Line > 0 {
		text += fmt.Sprintf("line %d: ", b.Error.Line)
	}
	if b.Error.Field != "" {
		text += b.Error.Field + ": "
	}
	return text + b.Error.Message
}

// namedInputs is how many broken inputs Caveats names, beside the cited ones.
const namedInputs = 5

// Caveats says how the rules in force differ from what their sources hold. Any input can have a rule
// for any service, so each bears on every report. Those that the report cites come first, and are never left out.
func (r *Rules) Caveats(cited func(input string) bool) (notes []string) {
	if r.Refused != "" {
		notes = append(notes, "the newest rules were refused, so the last good ones are in force: "+r.Refused)
	}
	var others []string
	if len(r.Broken) == 0 && r.Count(model.Error) > 0 && r.Refused == "" {
		others = append(others, `the rules have errors, so some files may keep their last good version; "shunt status" lists them`)
	}
	for _, input := range r.Broken {
		if cited(input.Name) {
			notes = append(notes, input.String())
		} else {
			others = append(others, input.String())
		}
	}
	if more := len(others) - namedInputs; more > 1 {
		others = append(others[:namedInputs], fmt.Sprintf(`%d more files or objects have errors; "shunt status" lists them`, more))
	}
	notes = slices.Concat(notes, others)
	for _, source := range r.Sources {
		if source.Stale {
			notes = append(notes, "the source "+source.Name+" is "+source.Staleness())
		} else if source.Limited != "" {
			notes = append(notes, "the source "+source.Name+" is limited: "+source.Limited)
		}
	}
	return notes
}
