package settings

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/istio"
	"shunt/config/model"
)

// retryPolicy is a flag that takes Istio's HTTPRetry, which the reader of a rule's retries checks.
type retryPolicy struct {
	*value
	target **model.Retry
}

func newRetryPolicy(target **model.Retry) retryPolicy {
	p := retryPolicy{&value{kind: "policy"}, target}
	p.set = p.setFromText
	return p
}

// assignment begins a field in the form attempts=3,retryOn=5xx,reset.
var assignment = regexp.MustCompile(`(?:^|,)\s*(\w+)=`)

// setFromText takes YAML, JSON or assignments. Empty means the built-in policy.
func (p retryPolicy) setFromText(text string) error {
	if text = strings.TrimSpace(text); text == "" {
		*p.target = nil
		return nil
	}
	var diags model.Diagnostics
	fields := doc.NewNode(doc.Map, "", model.Origin{})
	if names := assignment.FindAllStringSubmatch(text, -1); len(names) > 0 && strings.HasPrefix(text, names[0][0]) {
		for i, value := range assignment.Split(text, -1)[1:] {
			if fields.Lookup(names[i][1]) != nil {
				return fmt.Errorf("%s is set twice; keep one of them", names[i][1])
			}
			fields.Set(names[i][1], doc.NewNode(doc.String, strings.TrimSpace(value), model.Origin{}))
		}
	} else if documents := doc.Parse("", []byte(text), &diags); diags.HasErrors() || len(documents) > 1 || text[0] == '[' {
		return errors.New("want fields, such as {attempts: 3, retryOn: 5xx} or attempts=3,retryOn=5xx")
	} else if len(documents) == 1 {
		fields = documents[0].Root
	}
	*p.target = istio.ReadRetry(fields.Value(&diags).Object())
	return refuse(diags, func(d model.Diagnostic) string { return d.Field })
}

// setFromFile reads the mapping under a key of the settings file, with its lines.
func (p retryPolicy) setFromFile(path string, file []byte, key string) error {
	var diags model.Diagnostics
	for _, d := range doc.Parse(path, file, &diags) {
		if fields := d.Root.LookupAnyCase(key); fields != nil {
			*p.target = istio.ReadRetry(fields.Value(&diags).Object())
			break
		}
	}
	return refuse(diags, func(d model.Diagnostic) string { return fmt.Sprintf("%s: %s", d.Origin, d.Field) })
}

// refuse makes warnings errors too, since a setting that has no effect would have none on the whole node.
func refuse(diags model.Diagnostics, where func(model.Diagnostic) string) error {
	var errs []error
	for _, d := range diags {
		errs = append(errs, fmt.Errorf("%s: %s", where(d), d.Message))
	}
	return errors.Join(errs...)
}
