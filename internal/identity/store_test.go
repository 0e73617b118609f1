package identity_test

import (
	"bytes"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"shunt/internal/identity"
	"shunt/internal/identity/identitytest"
)

func TestNamesThatCouldPassForOthers(t *testing.T) {
	store := identitytest.Run(t, newRemote(t, identitytest.NewCA(t)))
	for _, parts := range [][2]string{{"shop/sa/db", "x"}, {"shop", "../db"}, {"..", "db"}, {"shop", ""}, {"", "db"}, {"shop", "?"}, {"shop", "d%62"}} {
		_, err := store.Hold(parts[0], parts[1], true)
		fails(t, err, "no SPIFFE name")
	}
}

func TestOnlyWhatIsNeededIsIssued(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := newRemote(t, identitytest.NewCA(t))
		source.delay = 3 * time.Second
		store := identitytest.Run(t, source, "web")
		release, err := store.Hold("shop", "db", false)
		must(t, err)
		_, err = store.Certificate(t.Context(), identitytest.Name("stranger"))
		fails(t, err, "no workload on this node")
		if pass(time.Hour); source.calls.Load() != 0 {
			t.Fatal("the source was asked, and no rule needs a certificate")
		}

		store.FetchAhead(true)
		pass(time.Second)
		expectState(t, store, web, identity.Pending)
		store.Settle(t.Context())
		expectState(t, store, web, identity.Valid)
		expectState(t, store, db, identity.Unused)
		_, err = store.Certificate(t.Context(), db)
		must(t, err)
		expectState(t, store, db, identity.Valid)

		// A namesake that follows closely needs no source, and after a while the key is forgotten.
		release()
		pass(time.Minute)
		release, _ = store.Hold("shop", "db", false)
		expectState(t, store, db, identity.Valid)
		release()
		pass(10 * time.Minute)
		_, err = store.Certificate(t.Context(), db)
		fails(t, err, "no workload on this node")

		store.FetchAhead(false)
		if pass(48 * time.Hour); source.calls.Load() != 2 {
			t.Errorf("the source was asked %d times, want 2", source.calls.Load())
		}
	})
}

func TestRenewalsAreSpreadAroundHalfLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var accounts []string
		for i := range identity.MaxBatch + 10 {
			accounts = append(accounts, fmt.Sprint("a", i))
		}
		source := newRemote(t, identitytest.NewCA(t))
		store, began := identitytest.Run(t, source, accounts...), time.Now()
		store.FetchAhead(true)
		if store.Settle(t.Context()); source.calls.Load() != 2 {
			t.Errorf("they took %d calls, want 2", source.calls.Load())
		}
		hours := map[int]bool{}
		for _, info := range store.List() {
			hours[int(info.Renews.Sub(began).Hours())] = true
		}
		if delete(hours, 10); !hours[11] || !hours[12] || len(hours) > 3 || len(hours) == 3 && !hours[13] {
			t.Errorf("the renewals fall in the hours %v", hours)
		}
		if pass(14 * time.Hour); store.Summary().Issues != uint64(2*len(accounts)) {
			t.Errorf("got %+v, want each renewed once", store.Summary())
		}
	})
}

func TestShortCertificatesFollowANewCAWithinATenthOfTheirLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := newRemote(t, identitytest.NewCA(t))
		source.lifetime, source.spread, source.editions = 4*time.Minute, time.Hour, make(chan string)
		store := identitytest.Run(t, source, "web")
		_, err := store.Certificate(t.Context(), web)
		must(t, err)
		first := infoOf(t, store, web).Serial
		source.editions <- "next"
		if pass(30 * time.Second); infoOf(t, store, web).Serial == first {
			t.Error("it has not been replaced")
		}
	})
}

func TestCertificatesServeUntilExpiryWithTheSourceAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := newRemote(t, identitytest.NewCA(t))
		source.lifetime = time.Hour
		store := identitytest.Run(t, source, "web", "db")
		must(t, call(t, store, store))
		source.away.Store(true)
		expires := infoOf(t, store, web).Expires

		pass(35 * time.Minute)
		if sum := store.Summary(); len(sum.Troubled) != 2 || sum.Counts[identity.Overdue] != 2 || !sum.Expires.Equal(expires) || sum.Troubled[0].Problem != "the signer is away" {
			t.Errorf("with 25 minutes left: %+v", sum)
		}
		pass(time.Until(expires) - time.Second)
		must(t, call(t, store, store))
		pass(time.Minute)
		fails(t, call(t, store, store), "the signer is away")
		expectState(t, store, web, identity.Missing)
		if calls := source.calls.Load(); calls > 300 {
			t.Errorf("the source was asked %d times in half an hour", calls)
		}

		source.away.Store(false)
		pass(30 * time.Second)
		expectState(t, store, web, identity.Valid)
		must(t, call(t, store, store))
	})
}

func TestAConnectionSitsOutABriefFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := newRemote(t, identitytest.NewCA(t))
		source.away.Store(true)
		time.AfterFunc(500*time.Millisecond, func() { source.away.Store(false) })
		_, err := identitytest.Run(t, source, "web").Certificate(t.Context(), web)
		must(t, err)
	})
}

func TestASuccessorServesWithTheSourceAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca := identitytest.NewCA(t)
		source := newRemote(t, ca)
		old := identitytest.Run(t, source, "web", "db")
		must(t, call(t, old, old))
		var parcel bytes.Buffer
		must(t, old.Export(&parcel))
		inherit := func(source identity.Source) (*identity.Store, error) {
			store := identitytest.Run(t, source)
			synctest.Wait()
			err := store.Import(bytes.NewReader(parcel.Bytes()))
			pass(time.Second) // Its workloads come later.
			_, _ = store.Hold("shop", "web", true)
			return store, err
		}

		calls := source.calls.Load()
		next, err := inherit(source)
		must(t, err)
		if pass(time.Hour); source.calls.Load() != calls || expectState(t, next, web, identity.Valid).Serial != infoOf(t, old, web).Serial {
			t.Errorf("the successor did not keep what it was passed: %+v", next.List())
		}
		serial := infoOf(t, next, web).Serial
		if pass(13 * time.Hour); expectState(t, next, web, identity.Valid).Serial == serial {
			t.Error("the successor does not renew")
		}

		// This source gives not even roots.
		blind, err := inherit(&identity.CAFiles{Dir: t.TempDir()})
		must(t, err)
		must(t, call(t, blind, old))

		other := identitytest.NewCA(t)
		moved, err := inherit(newRemote(t, other))
		fails(t, err, "unknown authority")
		must(t, call(t, moved, identitytest.Run(t, newRemote(t, other), "db")))
		fails(t, moved.Import(bytes.NewBufferString(`{"version": 2}`)), "format 2")
	})
}
