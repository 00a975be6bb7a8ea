package rekey_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/repair"
)

func (w *world) recover() error {
	_, err := repair.Recover(w.t.Context(), w.Dir, repair.RecoverOptions{Confirm: func(repair.Recovery) (bool, error) { return true, nil }}, w.Options())
	return err
}

func TestRecoverDoesNotUndoARevocation(t *testing.T) {
	w := newWorld(t)
	thief := w.stolen(false)
	check(thief.publish(record("app", "666"), record("planted", "1")))
	thief.change(rotation(false, "content")) // more roots than the revocation makes
	thief.change(rotation(false, "content"))
	w.change(rotation(true, "registrar", "content", "freshness"))
	warm := w.newReader()
	warm.want("app", "1")

	for _, dir := range []string{"tuf/top", "tuf/packages", "tuf/catalog", "noarch"} {
		w.takeFrom(thief, dir)
	}
	check(w.recover())
	for _, r := range []reader{warm, w.newReader()} {
		r.want("app", "1")
		if versions, err := r.versions("planted"); err == nil {
			t.Errorf("the thief's package was adopted, with %s", versions)
		}
	}
}

func TestRecoverKeepsOwnersAndRotatedKeys(t *testing.T) {
	w := newWorld(t)
	p := w.owned("mine")
	check(w.submit(p.sign(record("mine", "1"))))
	w.lose("registrar")
	w.change(rotation(true, "registrar"))
	w.change(rotation(false, "root", "content"))
	warm := w.newReader("mine")
	warm.want("mine", "1")
	w.loseLedger()

	check(w.recover())
	w.Publisher = w.Open(nil)
	wantError(t, w.publish(record("mine", "666")), fault.Input, "owned by its publisher")
	check(w.submit(p.sign(record("mine", "2"))))
	check(w.publish(record("app", "2")))
	warm.want("mine", "1 2")
	w.healthy(warm, "app", "lib", "mine")
}

func TestRecoverThenRevokeWhenASecretIsLostToo(t *testing.T) {
	w := newWorld(t)
	warm := w.newReader()
	warm.want("app", "1")
	w.lose("registrar")
	w.lose("content")
	w.loseLedger()

	check(w.recover())
	w.Publisher = w.Open(nil)
	w.change(rotation(true, "registrar", "content"))
	check(w.publish(record("app", "2")))
	warm.want("app", "1 2")
	w.healthy(warm, "app", "lib")
}

func TestAnOwnerCannotAddASubdir(t *testing.T) {
	w := newWorld(t)
	submission := w.owned("mine").sign(publishtest.NewRecord("junk-1", "mine", "1"))
	w.unchangedBy(func() { wantError(t, w.submit(submission), fault.Input, "only the operator can add it") })
}

func (w *world) loseLedger() {
	check(w.Close())
	check(os.Remove(w.Config.Path("ledger.db")))
}

func TestRecoverDropsNoClaimWhoseTargetsWereDeleted(t *testing.T) {
	w := newWorld(t)
	w.owned("app")
	check(errors.Join(os.Remove(w.file(layout.Top.Role("targets", 2))), os.Remove(w.file(layout.Top.Bundle()))))
	w.loseLedger()
	wantError(t, w.recover(), fault.Verification, "2.targets.json was published")
}

func TestRecoverKeepsAnAnchorThatTheBinsNoLongerShow(t *testing.T) {
	w := newWorld(t)
	thief := w.stolen(false)
	w.change(rotation(true, "content"))
	w.takeFrom(thief, layout.Top.Dir())
	w.loseLedger()
	check(w.recover())
	check(thief.publish(record("app", "666")))
	thief.takeFrom(w, layout.Top.Dir())
	if versions, err := thief.newReader().versions("app"); err == nil {
		t.Errorf("the revoked secret signed %s", versions)
	}
}

func TestARevocationRestartsWhatWasNotRecovered(t *testing.T) {
	w := newWorld(t)
	warm := w.newReader()
	warm.want("app", "1")
	check(os.RemoveAll(w.file("tuf/packages/app")))
	w.loseLedger()
	wantError(t, w.recover(), fault.Verification, "app could not be recovered")
	if w.Publisher = w.Open(nil); !strings.Contains(fmt.Sprint(w.status().Advice), "app could not be recovered") {
		t.Errorf("status says %q", w.status().Advice)
	}
	if outcome := w.change(revokeSecrets()); !slices.Equal(outcome.SetBack, []string{"app"}) {
		t.Errorf("got %+v", outcome)
	}
	check(w.publish(record("app", "2")))
	warm.want("app", "2")
	w.healthy(warm, "app", "lib")
}

func TestRestartingAnOwnedPackageTakesARelease(t *testing.T) {
	w := newWorld(t)
	w.owned("app")
	check(os.RemoveAll(w.file("tuf/packages/app")))
	w.loseLedger()
	options := repair.RecoverOptions{Restart: []string{"app"}, Confirm: func(repair.Recovery) (bool, error) { return true, nil }}
	_, err := repair.Recover(t.Context(), w.Dir, options, w.Options())
	wantError(t, err, fault.Verification, "owner release app")
	w.Publisher = w.Open(nil)
	w.change(rekey.Request{Release: []string{"app"}})
	check(w.publish(record("app", "2")))
	w.healthy(w.newReader(), "app", "lib")
}
