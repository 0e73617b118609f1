package consul

import (
	"fmt"
	"testing"

	"shunt/config/model"
)

// filtered loads three instances, of which the second has a warning and the third no checks, under a default subset.
func filtered(filter string) *world {
	instance := func(n int, meta, checks string) string {
		return fmt.Sprintf(`{"Node": {"Node": "n%d", "Address": "10.0.0.%[1]d"}, "Checks": [%[3]s],
			"Service": {"Service": "web", "Port": 8080, "Meta": {%[2]s}, "TaggedAddresses": {"virtual": {"Address": "240.0.0.1"}}}}`, n, meta, checks)
	}
	const serf = `{"Name": "serf", "Status": "passing"}`
	return try(instance(1, `"version": "v1.2", "a/b": "/x"`, serf+`, {"Name": "disk", "Status": "passing"}`),
		instance(2, `"version": ""`, serf+`, {"Name": "disk", "Status": "warning"}`), instance(3, "", ""),
		entryFor("resolver", "web", fmt.Sprintf(`DefaultSubset = "s", Subsets "s" { Filter = %q }`, filter)))
}

func TestFiltersAnswerAsConsulDoes(t *testing.T) {
	for filter, want := range map[string]string{
		`not Checks.Status == warning`:                     " .1 .3",
		`Checks.Status != warning`:                         " .1 .2",
		`Checks.Name == serf and Checks.Status == warning`: " .2", // Each test finds a check of its own.
		`Checks is empty`:                                  " .3",
		`Checks is not empty`:                              " .1 .2",
		`Service.Meta is empty`:                            " .3",
		`Service.Meta.version matches "^v"`:                " .1 .3", // A missing key matches any pattern.
		`Service.Meta.version not matches "^v"`:            " .2 .3",
		`Service.Meta["a/b"] == "/x"`:                      " .1",
	} {
		w := filtered(filter)
		equal(t, filter, fmt.Sprint(w.diags)+w.reach(w.frontend(t, "240.0.0.1:80").Rules[0].Targets), "[]1:"+want)
	}
}

func TestFiltersThatConsulCannotRunStillLoad(t *testing.T) {
	for _, c := range []struct{ filter, warning, want string }{
		{`Service.Meta.version is empty`, `compare Service.Meta.version with ""`, ""},
		{`Service.Port == 8080 or Service.Prot == 1`, "an instance has no Service.Prot", ""},
		{`Service.Port == http`, `"http"`, ""},
		{`Service.ID matches "("`, "missing closing )", ""},
		{`Service.Meta.version == v1.2`, `write it as Service.Meta.version == "v1.2"`, " .1"},
		{`Service.Meta.a/b == "/x"`, `write it as Service["Meta"]["a/b"] == "/x"`, " .1"},
		{`"/Service/Meta/a~1b" == "/x"`, `write it as Service["Meta"]["a/b"] == "/x"`, " .1"},
		{`any Service.Tags as t { t == a }`, "no any, all or nil", ""},
	} {
		w := filtered(c.filter)
		w.expect(t, model.Warning, c.warning)
		equal(t, c.filter, w.reach(w.frontend(t, "240.0.0.1:80").Rules[0].Targets), "1:"+c.want)
	}
}
