package rekey_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

const day = 24 * time.Hour

func (w *world) expiringWithin(within time.Duration) (kinds []string) {
	status := must(upkeep.ReadStatus(w.t.Context(), w.Publisher, within))
	for _, e := range status.Expiries {
		if e.Expiring > 0 {
			kinds = append(kinds, e.Kind)
		}
	}
	if (status.Err() != nil) != (len(kinds) > 0) || len(kinds) > 0 && fault.ExitCode(status.Err()) != 4 {
		w.t.Errorf("%v are expiring, and the error is %v", kinds, status.Err())
	}
	return kinds
}

// fleetdm/fleet#22687: a root expired unwatched, and clients stayed down.
func TestStatusCoversEveryRoleAndRenewalHealsClients(t *testing.T) {
	w := newWorld(t)
	alice, warm := w.owned("app"), w.newReader()
	warm.want("app", "1")
	offline := []string{"offline_root", "offline_targets", "owner_root", "owner_targets"}
	for within, want := range map[time.Duration][]string{
		6 * day: nil, 8 * day: {"timestamp"}, 91 * day: {"bin", "subrepo_targets", "snapshot", "timestamp"},
		366 * day: {"offline_root", "offline_targets", "bin", "subrepo_root", "subrepo_targets", "owner_root", "owner_targets", "snapshot", "timestamp"},
	} {
		if got := w.expiringWithin(within); !slices.Equal(got, want) {
			t.Errorf("within %v: %v, want %v", within, got, want)
		}
	}
	w.Advance(400 * day)
	_, err := warm.versions("app")
	wantError(t, err, client.ErrExpired, "root")
	_, err = upkeep.Renew(t.Context(), w.Publisher, false)
	wantError(t, err, fault.Expired, "ceremony start --extend")
	if got := w.expiringWithin(0); !slices.Equal(got, offline) {
		t.Errorf("after renew: %v", got)
	}
	w.change(rekey.Request{Extend: true})
	warm.want("lib", "1")
	// sigstore/cosign#1205: the error names the package, the role, the expiry and the clock.
	_, err = warm.versions("app")
	for _, part := range []string{"package app", "root version 2 expired at 20", "local clock says 20"} {
		wantError(t, err, client.ErrExpired, part)
	}
	check(w.submit(alice.sign()))
	w.healthy(warm, "app", "lib")
}

func TestTheFreshnessSecretAloneRenewsTimestampsAndSnapshots(t *testing.T) {
	w := newWorld(t)
	w.owned("app")
	for _, role := range []string{"root", "targets", "registrar", "content"} {
		w.lose(role)
	}
	w.Advance(60 * day)
	if renewal := must(upkeep.Renew(t.Context(), w.Publisher, false)); renewal.Timestamps != 4 || renewal.Snapshots != 4 || renewal.Targets+renewal.Bins != 0 {
		t.Errorf("got %+v", renewal)
	}
	w.verifies(w.newReader(), "renewed", "app", "lib")
}

func TestAnOwnerSignsWithoutTheRootKey(t *testing.T) {
	w := newWorld(t)
	alice := w.owned("app")
	for _, file := range must(filepath.Glob(filepath.Join(owner.KeyDir(alice.dir), "root-*"))) {
		check(os.Remove(file))
	}
	w.Advance(200 * day)
	result := must(alice.folder().Sign(t.Context(), owner.Edit{}))
	if result.Root != 2 || len(result.Warnings) != 1 {
		t.Errorf("got %+v", result)
	}
	check(w.submit(alice.read(result, nil)))
	_, err := alice.folder().Rotate(t.Context(), false, true, owner.NewKeys{})
	wantError(t, err, fault.Input, "root key")
}

// sigstore/root-signing#171: root and timestamp cannot change together.
func TestARotationBetweenAClientsRequests(t *testing.T) {
	w := newWorld(t)
	for _, role := range rekey.Roles {
		for _, path := range []layout.Repo{layout.Top, app} {
			w.beforeServing = func(file string) {
				if file == path.Timestamp() {
					w.beforeServing = nil
					w.change(rotation(false, role))
				}
			}
			if err := w.stockWalk("app"); err != nil || w.beforeServing != nil {
				t.Fatalf("rotating %s before the timestamp of %s: %v", role, path, err)
			}
		}
	}
}

func TestStatusCountsAndAdvisesOnBins(t *testing.T) {
	w := newWorld(t)
	if status := w.status(); len(status.OfflineKeysHere) != 2 || status.Err() != nil || !strings.Contains(fmt.Sprint(status.Advice), "offline keys lie on") {
		t.Errorf("got %+v", status)
	}
	away := &keyring.Offline{Dir: filepath.Join(t.TempDir(), "away")}
	check(os.Rename(w.ring().Dir, away.Dir))
	if status := w.status(); status.Packages != 2 || status.Records != 2 || len(status.Advice) > 0 {
		t.Errorf("got %+v", status)
	}
	var records []publishtest.Record
	for i := range 66 {
		records = append(records, record(fmt.Sprint("p", i), "1"))
	}
	w.Add(records...)
	if advice := w.status().Advice; len(advice) != 1 || !strings.Contains(advice[0], "--bins 8'") {
		t.Errorf("got %q", advice)
	}
	must(rekey.Change(t.Context(), w.Publisher, rekey.Request{Bins: 8}, away))
	if advice := w.status().Advice; len(advice) > 0 {
		t.Errorf("got %q", advice)
	}
}

func TestTimesFromAWrongClockAreNoticedAndRepaired(t *testing.T) {
	const wrongBy = 10 * 365 * 24 * time.Hour
	w := newWorld(t)
	tooLate := func() (count int) {
		for _, kind := range w.status().Expiries {
			count += kind.TooLate
		}
		return count
	}
	w.Advance(time.Hour) // a clock that is a little fast
	must(upkeep.Renew(t.Context(), w.Publisher, true))
	if w.Advance(-time.Hour); tooLate() > 0 {
		t.Errorf("a false alarm: %q", w.status().Advice)
	}
	w.Advance(wrongBy)
	_, _ = upkeep.Renew(t.Context(), w.Publisher, true) // the offline roles look expired
	if w.Advance(-wrongBy); tooLate() == 0 || !strings.Contains(fmt.Sprint(w.status().Advice), "Check the clock") {
		t.Errorf("got %+v", w.status())
	}
	if must(upkeep.Renew(t.Context(), w.Publisher, false)); tooLate() > 0 {
		t.Errorf("after renew: %+v", w.status().Expiries)
	}
	w.healthy(w.newReader(), "app", "lib")
}

func TestRenewFailsForAnOwnerWhoHasLapsed(t *testing.T) {
	w := newWorld(t)
	alice := w.owned("app")
	short := alice.folder()
	short.Lifetime = time.Minute
	check(w.submit(alice.read(short.Sign(t.Context(), owner.Edit{}))))
	w.Advance(2 * time.Minute) // nothing is due
	_, err := upkeep.Renew(t.Context(), w.Publisher, false)
	wantError(t, err, fault.Expired, "app")
}
