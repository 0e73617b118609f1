package settings

import (
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"shunt/config/model"
)

func load(t *testing.T, file string, args ...string) (*Settings, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "shunt.yaml")
	if err := os.WriteFile(path, []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	s, flags := new(Settings), pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	complete := s.Bind(flags, All...)
	if err := flags.Parse(append(args, "--settings", path)); err != nil {
		return s, err
	}
	return s, complete()
}

func fails(t *testing.T, input string, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%q gives %v, want an error with %q", input, err, want)
	}
}

func TestEverySpellingOfABoolean(t *testing.T) {
	for words, want := range map[string]bool{`true True "true" 1 yes Yes YES 'yes' y on On`: true, "false FALSE 0 no No n N off OFF": false} {
		for word := range strings.FieldsSeq(words) {
			t.Setenv("SHUNT_LINGER", strings.Trim(word, `"'`))
			s, err := load(t, "dns: "+word+"\nnode-name: no")
			if err != nil || s.Rules.AssignAddresses != want || s.Linger != want || s.Rules.NodeName != "no" {
				t.Errorf("%s gives %v and %v, node %q, error %v", word, s.Rules.AssignAddresses, s.Linger, s.Rules.NodeName, err)
			}
		}
	}
	_, err := load(t, "dns: maybe")
	fails(t, "maybe", err, `shunt.yaml:1: dns: invalid value "maybe": want true or false`)
}

func TestDefaultRetryInEveryForm(t *testing.T) {
	want := &model.Retry{Attempts: 3, On: model.RetryReset, Statuses: []int{503}, PerTryTimeout: 2 * time.Second, AvoidTried: true, KeepAffinity: true}
	is := func(input string, want *model.Retry, s *Settings, err error) {
		t.Helper()
		if err != nil || !reflect.DeepEqual(s.Rules.DefaultRetry, want) {
			t.Errorf("%q gives %+v, %v; want %+v", input, s.Rules.DefaultRetry, err, want)
		}
	}
	const block = "default-retry:\n  attempts: 3\n  retryOn: 503,reset\n  perTryTimeout: 2s\n"
	for file, want := range map[string]*model.Retry{block: want, "default-retry: {attempts: 0}": {}, "default-retry: attempts=0": {}, "default-retry:": nil, "": nil} {
		s, err := load(t, file)
		is(file, want, s, err)
	}
	for _, text := range []string{
		`{attempts: 3, retryOn: "503,reset", perTryTimeout: 2s}`, `{"attempts":3,"retry_on":"503,reset","per_try_timeout":"2s"}`,
		"attempts: 3\nretryOn: 503,reset\nperTryTimeout: 2s", "attempts=3,retryOn=503,reset, perTryTimeout=2s",
	} {
		t.Setenv("SHUNT_DEFAULT_RETRY", "attempts=9")
		s, err := load(t, "", "--default-retry", text)
		is(text, want, s, err)
		t.Setenv("SHUNT_DEFAULT_RETRY", text)
		s, err = load(t, "default-retry: {attempts: 9, backoff: 1s}")
		is(text, want, s, err)
	}
}

func TestWrongSettingsOfAGatewayOrOfRetries(t *testing.T) {
	for file, want := range map[string]string{
		"dns: true\ndefault-retry:\n  attempts: 1\n  retryon: 5xx": `shunt.yaml:4: default-retry.retryon: unknown field "retryon"; did you mean "retryOn"?`,
		"default-retry: {attempts: 1, retryOn: 5xxx}":              `default-retry.retryOn: "5xxx" is not a condition`,
		"default-retry: {retryOn: 5xx}":                            "default-retry.attempts: without attempts nothing is retried",
		"default-retry.attempts: 0":                                "below default-retry",
		"default-retry: 3":                                         "want fields",
		"default-retry: [attempts]":                                "not a list",
		"trusted-proxies: -1":                                      "0 or more",
	} {
		_, err := load(t, file)
		fails(t, file, err, want)
	}
	for text, want := range map[string]string{
		"attempts=-1": "attempts: expected", "atempts=1": `did you mean "attempts"`, "attempts=1,attempts=2": "twice",
		"{attempts: 1": "want fields", "off": "want fields", "[]": "want fields", "attempts=1,perTryTimeout=2": "perTryTimeout: ",
	} {
		_, err := load(t, "", "--default-retry", text)
		fails(t, text, err, want)
	}
}
