package token

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"shunt/config/model"
	"shunt/internal/rundir"
	"shunt/l7/internal/token/tokentest"
)

func TestFetchedKeysPassToTheNextVerifier(t *testing.T) {
	first, second := tokentest.NewKey(t, "1"), tokentest.NewKey(t, "2")
	folder := rundir.Dir(filepath.Join(t.TempDir(), "keys"))
	rule := &model.TokenRule{Source: model.KeySource{URL: "https://login.test/keys"}, Headers: bearer}
	file := folder.Path(shelfName(rule.Source))
	type issuer = func(context.Context) ([]byte, error)
	serving := func(key tokentest.Key) issuer {
		return func(context.Context) ([]byte, error) { return []byte(tokentest.Set(key)), nil }
	}
	down := func(context.Context) ([]byte, error) { return nil, errors.New("down") }
	silent := func(ctx context.Context) ([]byte, error) { <-ctx.Done(); return nil, ctx.Err() }
	next := func(rule *model.TokenRule, fetch issuer, key tokentest.Key) string {
		v := &Verifier{Folder: folder}
		defer v.Close()
		v.Retain([]*model.TokenRule{rule})
		v.source(rule.Source).fetch = fetch
		return present(v, key.Sign(ann), rule)
	}
	age := func() {
		if err := os.Chtimes(file, time.Time{}, time.Now().Add(-time.Hour)); err != nil {
			t.Fatal(err)
		}
	}

	equal(t, "with nothing saved", next(rule, down, first), noKeys.Text)
	equal(t, "with the issuer up", next(rule, serving(first), first), "login/ann")
	equal(t, "with no wait for the issuer", next(rule, silent, first), "login/ann")
	age()
	equal(t, "old keys, once a fetch has failed", next(rule, down, first), "login/ann")
	equal(t, "the same, with no wait from then on", next(rule, silent, first), "login/ann")
	age()
	equal(t, "an old key that has been withdrawn since", next(rule, serving(second), first), unknownKey.Text)
	equal(t, "the same, in an outage", next(rule, down, first), unknownKey.Text)

	v, asked := &Verifier{Folder: folder}, make(chan struct{})
	v.source(rule.Source).fetch = func(ctx context.Context) ([]byte, error) { close(asked); return silent(ctx) }
	equal(t, "its successor", present(v, second.Sign(ann), rule), "login/ann")
	<-asked // Saved keys are followed too.
	equal(t, "the time of the fetch is known", v.Status()[0].Fetched.IsZero(), false)
	v.Close()

	tenants := *rule
	tenants.Source.OffNode = true
	equal(t, "a tenant's rule for the same URL", next(&tenants, down, second), noKeys.Text)
	equal(t, "the keys of a rule that was gone", next(rule, down, second), noKeys.Text)
	if err := os.WriteFile(file, []byte("damaged"), 0o600); err != nil {
		t.Fatal(err)
	}
	equal(t, "with a damaged file", next(rule, serving(first), first), "login/ann")
}
