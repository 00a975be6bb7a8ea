package service

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

func TestARenewalCountsOnceItIsInTheStore(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	expiry := func() time.Time { return must(f.service.channels[""].status(t.Context())).NextExpiry }
	before := expiry()
	f.Advance(24 * time.Hour)
	recorder := storetest.Record(f.Store)
	must(upkeep.Renew(t.Context(), f.Open(recorder), true))
	renewed := expiry()
	f.Advance(24 * time.Hour)
	// The top-level repo goes last, so the ledger has renewed everything when the store fails.
	last := slices.Index(recorder.Written(), layout.Top.Timestamp()) + 1
	_, err := upkeep.Renew(t.Context(), f.Open(storetest.FailAt(f.Store, last)), true)
	// The repos of one renewal are signed moments apart, and the first to expire is now another.
	if err == nil || !renewed.After(before) || expiry().Sub(renewed).Abs() > time.Hour {
		t.Errorf("from %v to %v, and to %v after %v", before, renewed, expiry(), err)
	}
}

func TestProbesWithoutAnIndexerAndThenWithoutALedger(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	check := func(ready int, up string, gauges bool) {
		t.Helper()
		if health, got := f.call("GET /healthz", "", nil), f.call("GET /readyz", "", nil); health.status != 503 || got.status != ready {
			t.Errorf("healthz: %+v\nreadyz: %+v", health, got)
		}
		metrics := f.call("GET /metrics", "", nil).body
		if strings.Contains(metrics, "NaN") || !strings.Contains(metrics, `tufshard_ledger_up{channel=""} `+up) ||
			strings.Contains(metrics, "tufshard_next_expiry_seconds") != gauges {
			t.Error(metrics)
		}
	}
	check(200, "1", true)
	if err := f.service.Close(); err != nil {
		t.Fatal(err)
	}
	check(503, "0", false)
}
