// Package settings holds what an operator can set, and reads it from flags,
// SHUNT_* variables and a settings file, in that order.
//
// A setting has one name: the flag --proxy-down is the variable
// SHUNT_PROXY_DOWN and the key proxy-down.
package settings

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"

	"shunt/config/model"
)

// DefaultFile is read, if it exists, when no other settings file is named.
const DefaultFile = "/etc/shunt/shunt.yaml"

// Group is the settings that some commands share.
type Group func(*Settings, *pflag.FlagSet)

// Bind adds the flags of some groups to a command's. The function that it
// returns completes the Settings, once the flags have been parsed.
func (s *Settings) Bind(flags *pflag.FlagSet, groups ...Group) (load func() error) {
	own := s.flags(groups)
	flags.AddFlagSet(own)
	named := flags.String("settings", "", "settings `file` (default "+DefaultFile+", if it exists)")
	return func() (err error) {
		o := &origin{groups: groups, named: cmp.Or(*named, os.Getenv("SHUNT_SETTINGS")), given: map[string]bool{}}
		o.file, err = readFile(o.named)
		errs := []error{err}
		own.VisitAll(func(flag *pflag.Flag) {
			if o.given[flag.Name] = flag.Changed; !flag.Changed {
				errs = append(errs, o.file.fill(flag))
			}
		})
		s.origin = o
		return errors.Join(errs...)
	}
}

func (s *Settings) flags(groups []Group) *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SortFlags = false
	for _, group := range groups {
		group(s, flags)
	}
	return flags
}

// file is one reading of the settings file, under the variables.
type file struct {
	*viper.Viper
	path string
	data []byte
	// once says that it cannot be read again.
	once bool
}

// readFile returns what it could read, even with an error.
func readFile(named string) (f *file, err error) {
	f = &file{Viper: viper.New(), path: cmp.Or(named, DefaultFile)}
	f.SetEnvPrefix("SHUNT")
	f.SetEnvKeyReplacer(strings.NewReplacer("-", "_"))
	f.AllowEmptyEnv(true)
	f.AutomaticEnv()
	f.once = readsOnce(f.path)
	f.data, err = os.ReadFile(f.path)
	if named == "" && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission)) {
		return f, nil
	} else if err != nil {
		return f, fmt.Errorf("read settings: %w", err)
	}
	f.SetConfigType("yaml")
	if err := f.ReadConfig(bytes.NewReader(f.data)); err != nil {
		return f, fmt.Errorf("%s: %w", f.path, cmp.Or(errors.Unwrap(err), err))
	}
	known := new(Settings).flags(All)
	var errs []error
	for _, key := range slices.Sorted(slices.Values(f.AllKeys())) {
		if name, _, _ := strings.Cut(key, "."); known.Lookup(name) == nil {
			errs = append(errs, fmt.Errorf("%s: unknown setting %q%s", f.at(key), key, suggestion(known, key)))
		} else if _, isPolicy := known.Lookup(name).Value.(retryPolicy); isPolicy && key != name && !f.InConfig(name) {
			errs = append(errs, fmt.Errorf("%s: unknown setting %q; write its fields below %s, as a mapping", f.at(key), key, name))
		}
	}
	return f, errors.Join(errs...)
}

// at returns the file and line of a key, as viper spells it.
func (f *file) at(key string) model.Origin {
	var root yaml.Node
	if yaml.Unmarshal(f.data, &root) == nil && len(root.Content) > 0 {
		for pair := range slices.Chunk(root.Content[0].Content, 2) {
			if strings.HasPrefix(key+".", strings.ToLower(pair[0].Value)+".") {
				return model.Origin{File: f.path, Line: pair[0].Line}
			}
		}
	}
	return model.Origin{File: f.path}
}

// suggestion finds the setting that is spelled most like a key.
func suggestion(known *pflag.FlagSet, key string) string {
	squeeze := strings.NewReplacer("-", "", "_", "", ".", "").Replace
	key = squeeze(key)
	best, bestScore := `; the keys are the flags of "shunt run"`, len(key)*2/3
	known.VisitAll(func(flag *pflag.Flag) {
		name, shared := squeeze(flag.Name), 0
		for i := range len(key) - 1 {
			if strings.Contains(name, key[i:i+2]) {
				shared++
			}
		}
		if score := shared + 1 - max(0, len(name)-len(key))/2; score > bestScore {
			best, bestScore = fmt.Sprintf("; did you mean %q?", flag.Name), score
		}
	})
	return best
}

// fill sets a flag from a variable or from the file. The value is whatever YAML allows.
func (f *file) fill(flag *pflag.Flag) error {
	variable := "SHUNT_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
	_, fromVariable := os.LookupEnv(variable)
	_, isList := flag.Value.(list)
	where := func() string {
		if fromVariable {
			return variable
		}
		return f.at(flag.Name).String() + ": " + flag.Name
	}
	var texts []string
	switch value := f.Get(flag.Name).(type) {
	case nil:
	case map[string]any:
		// Viper folds the case of keys, which would change a field or a label.
		if policy, ok := flag.Value.(retryPolicy); ok {
			return policy.setFromFile(f.path, f.data, flag.Name)
		}
		return fmt.Errorf("%s: a map is not allowed here; write labels as a list, such as [app=web]", where())
	case []any:
		if !isList {
			return fmt.Errorf("%s: want one value, not a list", where())
		}
		for _, item := range value {
			texts = append(texts, fmt.Sprint(item))
		}
	default:
		texts = []string{fmt.Sprint(value)}
		if fromVariable && isList {
			texts = strings.FieldsFunc(texts[0], func(r rune) bool { return r == ',' })
		} else if texts[0] == "" && flag.Value.Type() != "string" {
			return nil // Empty turns a text off, and leaves the other kinds alone.
		}
	}
	for _, text := range texts {
		if err := set(flag, text); err != nil {
			return fmt.Errorf("%s: invalid value %q: %w", where(), text, err)
		}
	}
	return nil
}

// booleans are YAML 1.1's words, which Kubernetes, Helm and Ansible read and write.
var booleans = map[string]string{"yes": "true", "y": "true", "on": "true", "no": "false", "n": "false", "off": "false"}

func set(flag *pflag.Flag, text string) error {
	if flag.Value.Type() != "bool" {
		return flag.Value.Set(text)
	}
	if word := strings.ToLower(text); flag.Value.Set(cmp.Or(booleans[word], word)) != nil {
		return errors.New("want true or false")
	}
	return nil
}
