package istio_test

import (
	"encoding/json"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/reflect/protoreflect"
	api "istio.io/api/networking/v1alpha3"

	"shunt/config/internal/readkit/readertest"
	"shunt/config/model"
)

type kinds = map[string]protoreflect.MessageDescriptor

var schemas = kinds{
	"VirtualService":  new(api.VirtualService).ProtoReflect().Descriptor(),
	"DestinationRule": new(api.DestinationRule).ProtoReflect().Descriptor(),
	"ServiceEntry":    new(api.ServiceEntry).ProtoReflect().Descriptor(),
	"WorkloadEntry":   new(api.WorkloadEntry).ProtoReflect().Descriptor(),
	"Gateway":         new(api.Gateway).ProtoReflect().Descriptor(),
}

type treatment string

const (
	implemented treatment = "implemented" // It changes the model.
	unsupported treatment = "unsupported" // It draws a warning, and the manual lists it.
	refused     treatment = "refused"     // TestRefused has it, and the manual lists it.
	descriptive treatment = "descriptive" // It steers nothing in Istio either.
)

// exceptions holds every field that is not implemented.
var exceptions = map[string]treatment{
	"Delay.exponentialDelay": refused, "Abort.http2Error": refused,
	"Server.name": descriptive, "Port.name": descriptive, "ServiceEntry.location": descriptive, "PolicyTargetReference.namespace": descriptive,
	"TrafficPolicy.tunnel": unsupported, "RetryBudget.budgetInterval": unsupported, "HTTPSettings.http2KeepAlive": unsupported,
	"LoadBalancerSettings.backendUtilization": unsupported, "LoadBalancerSettings.zoneAwareLbSetting": unsupported,
	"OutlierDetection.consecutiveErrors": unsupported,
	"WorkloadEntry.network":              unsupported, "WorkloadEntry.serviceAccount": unsupported,
	"Server.defaultEndpoint": unsupported, "Port.targetPort": unsupported, "TLSCertificate.caCertificates": unsupported,
	"ServerTLSSettings.insecureSkipVerify": unsupported, "ServerTLSSettings.ecdhCurves": unsupported,
}

func shortName(field protoreflect.FieldDescriptor) string {
	return string(field.Parent().Name()) + "." + field.JSONName()
}

// inner returns the message whose fields are written below an implemented field, or nil.
func inner(field protoreflect.FieldDescriptor) protoreflect.MessageDescriptor {
	message := field.Message()
	if message == nil || field.IsMap() || exceptions[shortName(field)] != "" || strings.HasPrefix(string(message.FullName()), "google.") {
		return nil
	}
	return message
}

type tree = map[string]any

// visit calls f for each field that is written in a value.
func visit(value any, schema protoreflect.MessageDescriptor, f func(owner tree, field protoreflect.FieldDescriptor)) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			visit(item, schema, f)
		}
	case tree:
		for _, key := range slices.Sorted(maps.Keys(value)) {
			field := schema.Fields().ByJSONName(key)
			if f(value, field); inner(field) != nil {
				visit(value[key], inner(field), f)
			}
		}
	}
}

var origins = regexp.MustCompile(`"Origin":\{[^}]*\}`)

// observe finds out what each written field does, by loading the documents without it.
func observe(t *testing.T, reader readertest.Reader, schemas kinds, documents []tree) map[protoreflect.FullName]treatment {
	load := func() (string, model.Diagnostics) {
		text, err := json.Marshal(documents)
		if err != nil {
			t.Fatal(err)
		}
		cfg, diags := reader.Load(t, readertest.Files{"all.json": string(text)})
		if text, err = json.Marshal(cfg); err != nil {
			t.Fatal(err)
		}
		return origins.ReplaceAllString(string(text), ""), diags
	}
	whole, diags := load()
	if diags.HasErrors() {
		t.Fatal(diags)
	}
	seen := map[protoreflect.FullName]treatment{}
	for _, document := range documents {
		visit(document["spec"], schemas[document["kind"].(string)], func(owner tree, field protoreflect.FieldDescriptor) {
			key := field.JSONName()
			value := owner[key]
			delete(owner, key)
			without, fewer := load()
			owner[key] = value
			isNamed := func(d model.Diagnostic) bool { return strings.HasSuffix(d.Field, "."+key) }
			switch {
			case without != whole:
				seen[field.FullName()] = implemented
			case seen[field.FullName()] != "":
			case len(fewer) < len(diags) && slices.ContainsFunc(diags, isNamed):
				seen[field.FullName()] = unsupported
			default:
				seen[field.FullName()] = descriptive
			}
		})
	}
	return seen
}

func TestEveryFieldOfTheAPIIsImplementedOrDeclared(t *testing.T) {
	checkFields(t, reader, schemas, "testdata/every-field.yaml")
}

func checkFields(t *testing.T, reader readertest.Reader, schemas kinds, file string) {
	var documents []tree
	for text := range strings.SplitSeq(readFile(t, file), "\n---\n") {
		var document tree
		if err := yaml.Unmarshal([]byte(text), &document); err != nil {
			t.Fatal(err)
		}
		documents = append(documents, document)
	}
	seen := observe(t, reader, schemas, documents)
	_, listed, _ := strings.Cut(readFile(t, manual), "## Not supported")
	listed, _, _ = strings.Cut(listed, "\n## ")

	var check func(protoreflect.MessageDescriptor)
	check = func(message protoreflect.MessageDescriptor) {
		for i := range message.Fields().Len() {
			field := message.Fields().Get(i)
			want, isException := exceptions[shortName(field)]
			if !isException {
				want = implemented
			}
			if got := seen[field.FullName()]; got != want && want != refused {
				t.Errorf("%s should be %s, but the test data shows it as %q", field.FullName(), want, got)
			}
			if (want == unsupported || want == refused) && !strings.Contains(listed, field.JSONName()+"`") {
				t.Errorf("the manual does not list %s as not supported", shortName(field))
			}
			if inner(field) != nil {
				check(inner(field))
			}
		}
	}
	for _, schema := range schemas {
		check(schema)
	}
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}
