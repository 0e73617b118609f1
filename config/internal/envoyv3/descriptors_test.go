package envoyv3_test

import (
	"encoding/json"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"
)

type (
	message = descriptorpb.DescriptorProto
	field   = descriptorpb.FieldDescriptorProto
)

// api is Envoy's descriptors. They are cut out of the generated sources, which take minutes to compile.
type api struct {
	t        *testing.T
	dir      string
	read     map[string]bool
	messages map[string]*message
	enums    map[string]*descriptorpb.EnumDescriptorProto
}

func openAPI(t *testing.T) *api {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "go", "mod", "download", "-json", "github.com/envoyproxy/go-control-plane/envoy").Output()
	var module struct{ Dir string }
	if err != nil || json.Unmarshal(out, &module) != nil {
		t.Fatalf("cannot find Envoy's API: %v\n%s", err, out)
	}
	return &api{t, module.Dir, map[string]bool{}, map[string]*message{}, map[string]*descriptorpb.EnumDescriptorProto{}}
}

// message returns nil for a type that is not Envoy's.
func (a *api) message(name string) *message {
	a.readPackageOf(name)
	return a.messages[strings.TrimPrefix(name, ".")]
}

func (a *api) enum(name string) *descriptorpb.EnumDescriptorProto {
	a.readPackageOf(name)
	return a.enums[strings.TrimPrefix(name, ".")]
}

func (a *api) readPackageOf(name string) {
	rest, isEnvoys := strings.CutPrefix(strings.TrimPrefix(name, "."), "envoy.")
	pkg, _, _ := strings.Cut(rest, ".v3.")
	if !isEnvoys || a.read[pkg] {
		return
	}
	a.read[pkg] = true
	sources, _ := filepath.Glob(filepath.Join(a.dir, strings.ReplaceAll(pkg, ".", "/"), "v3", "*.pb.go"))
	for _, source := range sources {
		if strings.HasSuffix(source, "_vtproto.pb.go") {
			continue
		}
		_, constant, _ := strings.Cut(readFile(a.t, source), "_rawDesc = \"\" +\n")
		constant, _, _ = strings.Cut(constant, "\n\n")
		var raw []byte
		for line := range strings.Lines(constant) {
			part, err := strconv.Unquote(strings.Trim(line, "\t\n +"))
			if err != nil {
				a.t.Fatalf("%s: %v", source, err)
			}
			raw = append(raw, part...)
		}
		var file descriptorpb.FileDescriptorProto
		if err := proto.Unmarshal(raw, &file); err != nil {
			a.t.Fatalf("%s: %v", source, err)
		}
		a.index(file.GetPackage(), file.GetMessageType(), file.GetEnumType())
	}
}

func (a *api) index(scope string, messages []*message, enums []*descriptorpb.EnumDescriptorProto) {
	for _, enum := range enums {
		a.enums[scope+"."+enum.GetName()] = enum
	}
	for _, m := range messages {
		a.messages[scope+"."+m.GetName()] = m
		a.index(scope+"."+m.GetName(), m.GetNestedType(), m.GetEnumType())
	}
}

// sample returns a value for a field that is not its default.
func (a *api) sample(f *field) (value any) {
	switch name := f.GetTypeName(); {
	case f.GetType() == descriptorpb.FieldDescriptorProto_TYPE_BOOL || name == ".google.protobuf.BoolValue":
		value = true
	case f.GetType() == descriptorpb.FieldDescriptorProto_TYPE_STRING || f.GetType() == descriptorpb.FieldDescriptorProto_TYPE_BYTES:
		value = "text"
	case a.enum(name) != nil:
		values := a.enum(name).GetValue()
		value = values[len(values)-1].GetName()
	case name == ".google.protobuf.Duration":
		value = "7s"
	case name == "" || strings.HasPrefix(name, ".google.protobuf.UInt"):
		value = 7
	case a.message(name).GetOptions().GetMapEntry():
		return tree{}
	default:
		value = tree{}
	}
	if f.GetLabel() == descriptorpb.FieldDescriptorProto_LABEL_REPEATED {
		return []any{value}
	}
	return value
}
