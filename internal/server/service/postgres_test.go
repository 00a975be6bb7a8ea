//go:build interop

package service

import (
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/ledger/ledgertest"
)

func startedOnPostgres(t *testing.T) *fixture {
	return started(t, func(c *config.Config) { c.Ledger = ledgertest.Postgres(t) })
}

func TestInteropRotationBesideUploads(t *testing.T) { rotateBesideUploads(startedOnPostgres(t)) }

func TestInteropAttestations(t *testing.T) { attestationsFollowTheirRecord(startedOnPostgres(t)) }

func TestInteropRepodataWaitsOnlyWhileAnotherWrites(t *testing.T) {
	f := startedOnPostgres(t)
	isListed := func() bool { return strings.Contains(f.call("GET /noarch/repodata.json", "", nil).body, "a-1-0") }
	end := must(f.Ledger.TakeTurn(t.Context(), ledger.RepodataTurn))
	id := f.send(upload("a", "1"), api.SendOptions{}).ID
	f.eventually("it is indexed", func() bool { return must(f.Ledger.Change(t.Context(), id)).State == ledger.Published })
	if time.Sleep(500 * time.Millisecond); isListed() {
		t.Error("there were two writers")
	}
	end()
	f.eventually("repodata.json catches up", isListed)
}

func TestInteropTrustedPublishing(t *testing.T) { trustedPublishing(startedOnPostgres(t)) }

func TestInteropOtherJobsGetNoToken(t *testing.T) { otherJobsGetNoToken(startedOnPostgres(t)) }
