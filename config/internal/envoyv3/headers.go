package envoyv3

import (
	"errors"
	"slices"
	"strings"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

// changes are what one level of a table does to headers.
type changes struct{ request, response []model.HeaderOp }

func readChanges(o *doc.Object) changes {
	return changes{readOps(o, "request"), readOps(o, "response")}
}

// readOps reads the removals of one direction, and then its additions.
func readOps(o *doc.Object, direction string) []model.HeaderOp {
	removals := each(o.Get(direction+"_headers_to_remove"), func(v doc.Value) model.HeaderOp {
		return model.HeaderOp{Action: model.RemoveHeader, Name: changeableName(v)}
	})
	return append(removals, readAdditions(o.Get(direction+"_headers_to_add"))...)
}

func changeableName(v doc.Value) string {
	name := v.Text()
	switch lower := strings.ToLower(name); {
	case !v.Exists():
		return ""
	case lower == "host" || strings.HasPrefix(name, ":"):
		v.Errorf("as in Envoy, %s cannot be changed here; use host_rewrite_literal or prefix_rewrite", doc.Quote(name))
		return ""
	case lower == "content-length" || lower == "transfer-encoding":
		v.Warnf("the proxy frames messages itself, so %s is not changed", lower)
	}
	return readkit.HeaderName(v, name)
}

// readAdditions reads HeaderValueOptions.
func readAdditions(list doc.Value) (ops []model.HeaderOp) {
	actions := [...]model.HeaderAction{model.AddHeader, model.AddMissingHeader, model.SetHeader, model.ReplaceHeader}
	for o := range objects(list) {
		inert(o, "a header whose value comes out empty is not added", "keep_empty_value")
		action := actions[ordinal(o.Get("append_action"), "APPEND_IF_EXISTS_OR_ADD ADD_IF_ABSENT OVERWRITE_IF_EXISTS_OR_ADD OVERWRITE_IF_EXISTS")]
		if old := o.Get("append"); old.Exists() && action != model.AddHeader {
			old.Errorf("append and append_action exclude each other; remove append")
		} else if !flagOr(old, true) {
			action = model.SetHeader
		}
		header := o.Require("header").Object()
		refuse(header, "write the text in value", "raw_value")
		ops = append(ops, model.HeaderOp{Action: action, Name: changeableName(header.Require("key")), Value: readTemplate(header.Get("value"))})
		header.Done()
	}
	return ops
}

func readTemplate(v doc.Value) model.Template {
	template, err := model.ParseTemplate(v.Text())
	if errors.Is(err, model.ErrUnknownPlaceholder) {
		v.Warnf("%v, which comes out empty", err)
	} else if err != nil {
		v.Errorf("%v", err)
	}
	return template
}

func requestHeader(name string) model.Template {
	return model.Template{{Variable: model.RequestHeader, Text: name}}
}

// join returns the changes of some levels, in their order.
func join(levels ...changes) (all changes) {
	for _, level := range levels {
		all = changes{slices.Concat(all.request, level.request), slices.Concat(all.response, level.response)}
	}
	return all
}
