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
	w.change(rekey.Request{Bins: 8})
	if advice := w.status().Advice; len(advice) > 0 {
		t.Errorf("got %q", advice)
	}
}
