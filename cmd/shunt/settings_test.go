package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"shunt/config/settings"
)

// loadSettings returns the flags of "shunt run" as a settings file leaves them.
func loadSettings(t *testing.T, text string) (*pflag.FlagSet, error) {
	file := filepath.Join(t.TempDir(), "shunt.yaml")
	check(t, os.WriteFile(file, []byte(text), 0o600))
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	load := new(settings.Settings).Bind(flags, settings.All...)
	check(t, flags.Set("settings", file))
	return flags, load()
}

func TestTheSettingsPageHasEveryFlag(t *testing.T) {
	page, err := os.ReadFile("../../docs/settings.md")
	check(t, err)
	documented := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z-]+)` \\|[^\n]*? \\| `?([^|`\n]*)`? \\|").FindAllStringSubmatch(string(page), -1) {
		documented[row[1]] = row[2]
	}
	flags, err := loadSettings(t, "")
	check(t, err)
	flags.VisitAll(func(flag *pflag.Flag) {
		if value, ok := documented[flag.Name]; flag.Name != "settings" && (!ok || value != flag.DefValue) {
			kind, usage := pflag.UnquoteUsage(flag)
			t.Errorf("docs/settings.md needs a row such as\n| `%s` | %s | `%s` | %s |", flag.Name, kind, flag.DefValue, usage)
		}
		delete(documented, flag.Name)
	})
	for name := range documented {
		t.Errorf("docs/settings.md has %s, which is no flag", name)
	}
}

// A commented key shows the default, or is an example for a setting that has none.
func TestThePackagedSettingsLoadWithAnyLineUncommented(t *testing.T) {
	packaged, err := os.ReadFile("../../deploy/packaging/shunt.yaml")
	check(t, err)
	flags, err := loadSettings(t, string(packaged))
	if check(t, err); flags.Lookup("dns").Value.String() != "true" {
		t.Error("the packaged settings do not turn DNS on")
	}
	keys := regexp.MustCompile(`(?m)^#([a-z-]+): (.*)$`).FindAllStringSubmatch(string(packaged), -1)
	for _, key := range keys {
		flags, err := loadSettings(t, strings.Replace(string(packaged), key[0], fmt.Sprintf("%s: %s", key[1], key[2]), 1))
		if check(t, err); flags.Lookup(key[1]).DefValue != "" && flags.Lookup(key[1]).DefValue != key[2] {
			t.Errorf("%s is not the default, %s", key[0], flags.Lookup(key[1]).DefValue)
		}
	}
	if len(keys) == 0 {
		t.Error("no commented setting was found")
	}
}
