package rekey_test

import (
	"encoding/json/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
	"github.com/tufshard/tufshard/keys"
)

func (w *world) start(request rekey.Request) string {
	file := filepath.Join(w.t.TempDir(), "ceremony.json")
	_, _, err := rekey.StartCeremony(w.t.Context(), w.Publisher, request, w.ring(), file)
	check(err)
	return file
}

// signed returns a signed copy of a ceremony's file.
func (w *world) signed(file string, holders ...*keyring.Offline) string {
	c, signed := must(ceremony.Read(file)), filepath.Join(w.t.TempDir(), "signed.json")
	for _, holder := range holders {
		must(c.Sign(w.t.Context(), holder))
	}
	check(c.Write(signed))
	return signed
}

func (w *world) finish(file string, copies ...string) (rekey.Outcome, error) {
	c, err := ceremony.Read(file, copies...)
	if err != nil {
		return rekey.Outcome{}, err
	}
	return rekey.FinishCeremony(w.t.Context(), w.Publisher, c)
}

func (w *world) refusesToFinish(file, text string) {
	w.t.Helper()
	w.unchangedBy(func() {
		_, err := w.finish(file)
		wantError(w.t, err, fault.Input, text)
	})
}

func newHolders(algorithms ...keys.Algorithm) (holders []*keyring.Offline, public []keys.PublicKey) {
	for _, algorithm := range algorithms {
		holder := new(keyring.Offline)
		holders, public = append(holders, holder), append(public, must(holder.Generate("", algorithm)))
	}
	return holders, public
}

func TestBothThresholdsMustBeMet(t *testing.T) {
	w := newWorld(t)
	warm, first := w.newReader(), must(strict.ReadRoot(w.Root)).Keys
	h, public := newHolders(keys.Ed25519, keys.ECDSAP256, keys.RSAPSS)
	file := w.start(rekey.Request{
		Root:    rekey.QuorumChange{Add: public, Remove: strict.IDs(first.Root), Threshold: 2},
		Targets: rekey.QuorumChange{Add: public, Remove: strict.IDs(first.Targets), Threshold: 2},
	})
	w.refusesToFinish(w.signed(file, h...), "from the current root keys")
	w.refusesToFinish(w.signed(file, h...), "from the current targets keys")
	w.refusesToFinish(w.signed(file, w.ring(), h[2], h[2]), "1 of 2 needed from the new root keys")
	w.refusesToFinish(w.signed(file, w.ring(), h[2]), "1 of 2 needed from the new targets keys")
	must(w.finish(w.signed(file, w.ring()), w.signed(file, h[1]), w.signed(file, h[2])))
	w.healthy(warm, "app")
	w.refusesToFinish(w.signed(file, h...), "outdated")

	// With the keys elsewhere, secrets are rotated through a file.
	request := rotation(true, "freshness", "registrar")
	w.unchangedBy(func() {
		_, err := w.try(request)
		wantError(t, err, fault.Input, "--ceremony FILE")
	})
	file = w.signed(w.start(request), h[0], h[2])
	w.Add(record("meanwhile", "1"))
	_, err := rekey.FinishCeremony(t.Context(), w.Open(storetest.FailAt(w.tree(), 12)), must(ceremony.Read(file)))
	wantError(t, err, storetest.ErrInjected, "")
	if outcome := must(w.finish(file)); !outcome.Resumed || len(outcome.Revoked) != 2 {
		t.Errorf("got %+v", outcome)
	}
	w.healthy(warm, "app", "meanwhile")
}

func TestATransferByCeremonyResumes(t *testing.T) {
	w := newWorld(t)
	w.owned("app")
	warm := w.newReader("app")
	for _, write := range []int{3, 9} {
		_, first := w.newOwner("app")
		file := w.signed(w.start(transfer(first)), w.ring())
		_, err := rekey.FinishCeremony(t.Context(), w.Open(storetest.FailAt(w.tree(), write)), must(ceremony.Read(file)))
		wantError(t, err, storetest.ErrInjected, "")
		if claims := w.status().Pending.Claims; len(claims) != 1 {
			t.Errorf("pending claims: %v", claims)
		}
		must(w.finish(file))
		w.healthy(warm, "app")
	}
}

func TestChangesThatWouldLockClientsOut(t *testing.T) {
	w := newWorld(t)
	listed := must(strict.ReadRoot(w.Root)).Keys
	_, absent := newHolders(keys.Ed25519)
	type quorum = rekey.QuorumChange
	for text, request := range map[string]rekey.Request{
		"lock clients out: role root":    {Root: quorum{Remove: strict.IDs(listed.Root)}},
		"lock clients out: role targets": {Targets: quorum{Threshold: 2}},
		"from the new root keys":         {Root: quorum{Add: absent, Threshold: 2}},
		"from the new targets keys":      {Rotate: []string{"targets"}, Targets: quorum{Add: absent}, Revoke: true},
		"a root key already":             {Root: quorum{Add: listed.Root.Keys}},
		"not the ID of one root key":     {Root: quorum{Remove: []string{listed.Root.Keys[0].ID()[:7]}}},
		"power of two":                   {Bins: 3},
		"2 bins already":                 {Bins: 2},
		"change nothing":                 {},
		"needs a key to remove":          {Extend: true, Revoke: true},
		"only for revoking root":         {Rotate: []string{"root"}, BreakChain: true},
		"unknown role":                   {Rotate: []string{"snapshot"}},
		"not an owned package":           {Release: []string{"app"}},
	} {
		w.unchangedBy(func() {
			_, err := w.try(request)
			wantError(t, err, fault.Input, text)
		})
	}
}

func TestOutdatedCeremonies(t *testing.T) {
	w := newWorld(t)
	overtaken, winner := w.signed(w.start(rekey.Request{Bins: 4}), w.ring()), w.signed(w.start(rekey.Request{Bins: 8}), w.ring())
	_, err := w.finish(winner, overtaken)
	wantError(t, err, fault.Input, "different ceremonies")
	must(w.finish(winner))
	w.refusesToFinish(overtaken, "outdated")

	cancelled := w.signed(w.start(rekey.Request{Extend: true}), w.ring())
	check(rekey.CancelCeremony(t.Context(), w.Publisher, w.status().Pending.Ceremonies[0]))
	w.refusesToFinish(cancelled, "cancelled")
	wantError(t, rekey.CancelCeremony(t.Context(), w.Publisher, must(ceremony.Read(cancelled)).ID()), fault.Input, "no open ceremony")

	secretless := w.signed(w.start(rotation(false, "registrar")), w.ring())
	for _, key := range must(rekey.ListKeys(t.Context(), w.Publisher, w.ring())) {
		if key.State == rekey.KeyWaiting {
			check(os.Remove(key.Where))
		}
	}
	w.Publisher = w.Open(nil)
	w.refusesToFinish(secretless, "not on this host")
	w.Advance(366 * 24 * time.Hour)
	w.refusesToFinish(secretless, "expired")
}

func TestACeremonyFileIsUntrustedInput(t *testing.T) {
	w := newWorld(t)
	_, first := w.newOwner("app")
	_, added := newHolders(keys.Ed25519)
	file := w.start(rekey.Request{Claims: []*owner.Submission{first}, Bins: 4, Targets: rekey.QuorumChange{Add: added}})
	edited := func(edit func(members map[string]any)) string {
		var members map[string]any
		check(json.Unmarshal(must(os.ReadFile(file)), &members))
		edit(members)
		return w.tempFile(must(json.Marshal(members)))
	}
	replace := func(member, old, now string) func(map[string]any) {
		return func(members map[string]any) {
			if list, ok := members[member].([]any); ok {
				list[0] = strings.Replace(list[0].(string), old, now, 1)
			} else {
				members[member] = strings.Replace(members[member].(string), old, now, 1)
			}
		}
	}
	for _, tc := range []struct {
		text string
		edit func(map[string]any)
	}{
		{"does not write", replace("next_root", `"consistent_snapshot":true`, `"consistent_snapshot":false`)},
		{"does not write", replace("next_root", `"version":2}`, `"version":2,"x":1}`)},
		{"does not write", replace("next_root", `"snapshot":{"keyids":["`, `"snapshot":{"keyids":["`+added[0].ID()+`","`)},
		{"does not follow", replace("next_root", `"version":2}`, `"version":3}`)},
		{"do not follow", replace("next_targets", `"version":2}`, `"version":3}`)},
		{"not their names", replace("next_targets", `"bin2"`, `"bin"`)},
		{"does not hold the root", replace("next_targets", `packages/app/`, `packages/lib/`)},
		{"not just a package's anchor", replace("next_targets", `packages/app/`, `catalog/`)},
		{"does not hold the root", func(m map[string]any) { m["claims"] = nil }},
		{"lock clients out", func(m map[string]any) { m["next_targets"] = nil }},
		{"not signed by its own keys", replace("roots", `"expires":"2`, `"expires":"3`)},
		{"published targets is not signed", replace("targets", `"expires":"2`, `"expires":"3`)},
		{"too few or too many", func(m map[string]any) { m["roots"] = nil }},
		{"upgrade tufshard", func(m map[string]any) { m["tufshard_ceremony"] = 2 }},
		{"summary", func(m map[string]any) { m["summary"] = "harmless" }},
	} {
		_, err := ceremony.Read(edited(tc.edit))
		wantError(t, err, fault.Input, tc.text)
	}

	// What is well formed shows in the summary, and is still not what the repo started.
	longer := edited(replace("next_root", `"expires":"2`, `"expires":"3`))
	if changes := must(ceremony.Read(longer)).Summary().Changes; !strings.Contains(changes[0], "expires at 3") {
		t.Errorf("got %q", changes)
	}
	w.refusesToFinish(w.signed(longer, w.ring()), "did not start")
	w.refusesToFinish(w.signed(edited(func(m map[string]any) { m["revoke"] = true }), w.ring()), "did not start")
	must(w.finish(w.signed(file, w.ring())))
}

func TestMoreBinsRetireTheOldOnes(t *testing.T) {
	w := newWorld(t)
	w.owned("app")
	warm := w.newReader()
	warm.want("lib", "1")
	w.change(rekey.Request{Bins: 8})
	w.change(rekey.Request{Bins: 2})
	w.Add(record("new", "1"))
	count := func(pattern string) int { return len(must(filepath.Glob(w.file("tuf/top/" + pattern)))) }
	if count("*.bin2-*.json") != 8 {
		t.Error("slow clients still need the old bins")
	}
	must(upkeep.GC(t.Context(), w.Publisher, 0, false))
	if count("*.bin-*")+count("*.bin2-*") != 0 || count("*.bin3-*.json") != 2 {
		t.Errorf("left: %v", must(filepath.Glob(w.file("tuf/top/*bin*"))))
	}
	listed := ""
	for _, bin := range must(filepath.Glob(w.file("tuf/top/*.bin3-*.json"))) {
		listed += string(must(os.ReadFile(bin)))
	}
	if !strings.Contains(listed, app.AnchorTarget()) {
		t.Error("the bins dropped the owned package")
	}
	w.healthy(warm, "app", "lib", "new")
}
