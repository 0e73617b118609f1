package doc

import (
	"cmp"
	"strings"
	"time"

	"shunt/config/model"
)

// DefaultNamespace is that of a resource that names none.
const DefaultNamespace = "default"

// Document is one resource.
type Document struct {
	// APIVersion and Kind are the top-level "apiVersion" and "kind", or empty.
	APIVersion, Kind string
	// Root is a Map.
	Root *Node

	// These come from "metadata". Body reports what is wrong with it.
	Name, Namespace     string
	Labels, Annotations model.Labels
	Created             time.Time
}

// Parse reads the documents of a YAML or JSON file. Empty ones are left out,
// and lists of resources are taken apart. It returns those that are well
// formed even when it reports errors.
func Parse(name string, data []byte, diags *model.Diagnostics) []*Document {
	text, err := Decode(data)
	if err != nil {
		diags.Errorf(model.Origin{File: name}, "", "%v", err)
		return nil
	}
	roots, errs := parseText(name, text)
	for _, e := range errs {
		e.report(name, text, diags)
	}
	var documents []*Document
	for _, root := range roots {
		root.reportDuplicates(diags)
		documents = appendDocuments(documents, root, nil, diags)
	}
	return documents
}

func parseText(name, text string) ([]*Node, []*syntaxError) {
	start := strings.TrimLeft(text, " \t\n")
	if !strings.HasPrefix(start, "{") && !strings.HasPrefix(start, "[") {
		return parseYAML(name, text)
	}
	roots, notJSON := parseJSON(name, text)
	if notJSON == nil {
		return roots, nil
	}
	// YAML would read broken JSON in surprising ways, so a file that says it is JSON must be.
	if notJSON.limit || strings.HasSuffix(strings.ToLower(name), ".json") {
		return nil, []*syntaxError{notJSON}
	}
	roots, errs := parseYAML(name, text)
	if len(errs) > 0 && strings.HasPrefix(strings.TrimLeft(start, "[{ \t\n"), `"`) && !strings.Contains(text, "\n---") {
		return nil, []*syntaxError{notJSON}
	}
	return roots, errs
}

// appendDocuments adds the resources in n, which is an item of list if that is not nil.
func appendDocuments(documents []*Document, n *Node, list *Document, diags *model.Diagnostics) []*Document {
	switch n.Kind {
	case Null:
		return documents
	case List:
		for _, item := range n.Children {
			documents = appendDocuments(documents, item, list, diags)
		}
		return documents
	case Map:
	default:
		message := "expected a resource, written as keys and values, but found " + n.describe()
		diags.Errorf(n.Origin(), n.Path(), "%s", cmp.Or(TemplateHint(n.Text), message))
		return documents
	}
	if len(n.Children) == 0 {
		return documents
	}
	d := NewDocument(n)
	if list != nil && list.Kind != "List" {
		// An API server leaves these out of the items of a typed list.
		d.APIVersion = cmp.Or(d.APIVersion, list.APIVersion)
		d.Kind = cmp.Or(d.Kind, strings.TrimSuffix(list.Kind, "List"))
	}
	if items := n.Lookup("items"); d.Kind == "List" || items != nil && strings.HasSuffix(d.Kind, "List") {
		if items == nil {
			diags.Errorf(n.Origin(), joinPath(n.Path(), "items"), "a List needs this field")
			return documents
		}
		return appendDocuments(documents, items, d, diags)
	}
	return append(documents, d)
}

// NewDocument returns the document whose top-level mapping is root.
func NewDocument(root *Node) *Document {
	meta := root.Lookup("metadata")
	d := &Document{
		APIVersion:  strings.Clone(root.Lookup("apiVersion").Scalar()),
		Kind:        strings.Clone(root.Lookup("kind").Scalar()),
		Root:        root,
		Name:        strings.Clone(meta.Lookup("name").Scalar()),
		Namespace:   cmp.Or(strings.Clone(meta.Lookup("namespace").Scalar()), DefaultNamespace),
		Labels:      scalars(meta.Lookup("labels")),
		Annotations: scalars(meta.Lookup("annotations")),
	}
	if created := meta.Lookup("creationTimestamp").Scalar(); created != "" {
		d.Created, _ = time.Parse(time.RFC3339, created) // Body reports a bad one.
	}
	return d
}

func scalars(n *Node) model.Labels {
	if n == nil || n.Kind != Map || len(n.Children) == 0 {
		return nil
	}
	labels := make(model.Labels, len(n.Children))
	for _, child := range n.Children {
		labels[strings.Clone(child.Key)] = strings.Clone(child.Scalar())
	}
	return labels
}

// Origin returns where the document starts.
func (d *Document) Origin() model.Origin { return d.Root.Origin() }

// Group returns APIVersion less its version: "" for "v1".
func (d *Document) Group() string {
	return d.APIVersion[:max(0, strings.LastIndex(d.APIVersion, "/"))]
}

// Version returns APIVersion less its group.
func (d *Document) Version() string { return d.APIVersion[strings.LastIndex(d.APIVersion, "/")+1:] }

// Value returns the whole document, for formats that are not Kubernetes resources.
func (d *Document) Value(diags *model.Diagnostics) Value { return d.Root.Value(diags) }

// Body checks the metadata of a Kubernetes resource and returns its top-level
// fields, with apiVersion, kind, metadata and status already read.
func (d *Document) Body(diags *model.Diagnostics) *Object {
	body := d.Value(diags).Object()
	body.Ignore("apiVersion", "kind", "status")
	meta := body.Require("metadata").Object()
	if meta.Get("generateName").Exists() {
		meta.Get("name").Name()
	} else {
		meta.Require("name").Name()
	}
	if namespace := meta.Get("namespace"); namespace.Text() != "" {
		namespace.Name()
	}
	for _, field := range []string{"labels", "annotations"} {
		for _, entry := range meta.Get(field).Entries() {
			entry.scalar("text")
		}
	}
	if created := meta.Get("creationTimestamp"); created.Text() != "" {
		if _, err := time.Parse(time.RFC3339, created.Text()); err != nil {
			created.Invalid("a time such as 2024-01-31T12:00:00Z")
		}
	}
	meta.Ignore("uid", "resourceVersion", "generation", "selfLink", "managedFields", "ownerReferences",
		"finalizers", "deletionTimestamp", "deletionGracePeriodSeconds", "clusterName", "initializers")
	meta.Done()
	return body
}
