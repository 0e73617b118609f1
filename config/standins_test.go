package config_test

import (
	"fmt"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
	"shunt/config/model"
	"shunt/config/plan"
)

var (
	webPod   = model.Caller{Namespace: "shop", Labels: model.Labels{"app": "web"}}
	otherPod = model.Caller{Namespace: "shop", Labels: model.Labels{"app": "db"}}
	farPod   = model.Caller{Namespace: "lab", Labels: model.Labels{"app": "web"}}
)

const selectsWeb = "selector: {matchLabels: {app: web}}, "

func inShop(kind, fields string) string {
	return configtest.Security(kind, "p, namespace: shop", "{"+fields+"}")
}

// verdicts says what becomes of a plain connection to each of the three pods.
func verdicts(p *plan.Plan) string {
	var all []string
	for _, pod := range []model.Caller{webPod, otherPod, farPod} {
		all = append(all, fmt.Sprint(p.Security.For(pod, nil).On(80).Table[0].Verdict))
	}
	return strings.Join(all, " ")
}

const nobody, onlyWeb, allOfShop = "passthrough passthrough passthrough", "refuse passthrough passthrough", "refuse refuse passthrough"

func TestAPolicyWithNoGoodVersionDeniesWhatItSelects(t *testing.T) {
	allowAll := inShop("AuthorizationPolicy", selectsWeb+"rules: [{}]")
	for name, c := range map[string]struct{ text, want string }{
		"a wrong rule":              {inShop("AuthorizationPolicy", selectsWeb+"rules: [{form: []}]"), onlyWeb},
		"a wrong mode":              {inShop("PeerAuthentication", selectsWeb+"mtls: {mode: STRCT}"), onlyWeb},
		"wrong keys":                {inShop("RequestAuthentication", selectsWeb+"jwtRules: [{jwks: x}]"), onlyWeb},
		"a wrong kind":              {inShop("AuthorisationPolicy", selectsWeb), onlyWeb},
		"a wrong version":           {strings.Replace(allowAll, "/v1", "/v2", 1), onlyWeb},
		"no version":                {strings.Replace(allowAll, "apiVersion: security.istio.io/v1\n", "", 1), onlyWeb},
		"an error beside it":        {allowAll + configtest.Istio("VirtualService", "v", "{}"), onlyWeb},
		"a syntax error beside it":  {allowAll + "---\na: [\n", onlyWeb},
		"a wrong selector":          {inShop("AuthorizationPolicy", "selector: {matchLabel: {app: web}}"), allOfShop},
		"a misspelt selector":       {inShop("AuthorizationPolicy", "selecter: {matchLabels: {app: web}}"), allOfShop},
		"a syntax error":            {inShop("AuthorizationPolicy", selectsWeb+"rules: [{"), allOfShop},
		"broken JSON":               {`{"apiVersion": "security.istio.io/v1", "kind": "PeerAuthentication", "metadata": {"name": "p", "namespace": "shop"},`, allOfShop},
		"one that only audits":      {inShop("AuthorizationPolicy", "action: AUDIT, rules: [{form: []}]"), nobody},
		"one on dry run":            {configtest.Security("AuthorizationPolicy", "p, namespace: shop, annotations: {istio.io/dry-run: 'true'}", "{rules: 1}"), nobody},
		"one that is commented out": {strings.ReplaceAll("# "+allowAll, "\n", "\n# ") + "\na: [\n", nobody},
	} {
		p, diags := configtest.Load(config.Options{Identity: true}, c.text)
		if configtest.Equal(t, name, verdicts(p), c.want); c.want != nobody {
			configtest.Says(t, diags, model.Warning, "so all traffic to what it selects is denied")
		}
		if !diags.HasErrors() {
			t.Errorf("%s is no error", name)
		}
	}
}

func TestAPolicyKeepsItsLastGoodVersion(t *testing.T) {
	opts := config.Options{Identity: true}
	s := config.NewStore(opts)
	current := s.Update().Plan
	step := func(what, file, text, want string) {
		t.Helper()
		if text == "" {
			s.Delete(file)
		} else {
			s.Put(config.Input{Name: file, Data: []byte(text)})
		}
		if next := s.Update().Plan; next != nil {
			current = next
		}
		configtest.Equal(t, what, verdicts(current), want)
	}
	good, broken := inShop("AuthorizationPolicy", selectsWeb+"rules: [{}]"), inShop("AuthorizationPolicy", selectsWeb+"rules: 1")

	step("broken from the start", "a", broken, onlyWeb)
	configtest.Equal(t, "whether it is stood in for", s.StandsIn("a"), true)
	restored, _ := config.Load(opts, s.Inputs()...)
	configtest.Equal(t, "after a restart", verdicts(restored), onlyWeb)
	step("broken in another way", "a", inShop("AuthorizationPolicy", "rules: 1"), allOfShop)
	step("deleted while broken", "a", "", nobody)
	step("broken again", "a", broken, onlyWeb)
	step("mended", "a", good, nobody)
	step("broken after a good version", "a", broken, nobody)
	configtest.Equal(t, "whether that is stood in for", s.StandsIn("a"), false)
	step("with a syntax error after a good version", "a", good+"[", nobody)
	step("a broken twin elsewhere", "b", broken, nobody)
	step("the twin alone", "a", "", onlyWeb)
	step("the twin mended", "b", good, nobody)
	step("a new and broken policy in a good file", "b", good+inShop("PeerAuthentication", "mtls: 1"), allOfShop)
	step("the file as it was", "b", good, nobody)
}
