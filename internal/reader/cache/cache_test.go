package cache

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

var repo = layout.Package("a")

func open(t *testing.T, dir string) *Trusted {
	t.Helper()
	channel, err := At(dir).Trusted("id", [32]byte{})
	if err == nil {
		err = channel.Load()
	}
	if err != nil {
		t.Fatal(err)
	}
	return channel
}

type sighting struct {
	anchor Pin
	seen   trust.Seen
}

func sighted(anchor byte, top, root, version int64, keys string) sighting {
	return sighting{Pin{[32]byte{anchor}, [2]int64{1, top}}, trust.Seen{
		Version: version, Sum: [32]byte{anchor, byte(version)}, Era: [2]int64{root}, Keys: trust.Keys{Prints: keys, Threshold: 1},
	}}
}

func TestProcessesAgreeWhoeverSavesLast(t *testing.T) {
	for name, c := range map[string]struct{ loser, winner sighting }{
		"a higher version":         {sighted(1, 1, 1, 5, "k"), sighted(1, 1, 1, 6, "k")},
		"a new root, the same key": {sighted(1, 1, 2, 5, "k"), sighted(1, 1, 1, 6, "k")},
		"a key that only joined":   {sighted(1, 1, 2, 5, "k l"), sighted(1, 1, 1, 6, "k")},
		"a revoked key":            {sighted(1, 1, 1, 99, "k"), sighted(1, 1, 2, 5, "l")},
		"a later anchor":           {sighted(1, 1, 9, 99, "k"), sighted(2, 2, 1, 1, "k")},
	} {
		for _, order := range [][]sighting{{c.loser, c.winner}, {c.winner, c.loser}} {
			dir := t.TempDir()
			for i, process := range []*Trusted{open(t, dir), open(t, dir)} {
				process.Remember(repo, order[i].anchor, "timestamp", order[i].seen)
				process.Remember(layout.Package("own"+"ab"[i:i+1]), Pin{}, "root", trust.Seen{Version: 1})
				if err := process.Save(); err != nil {
					t.Fatal(err)
				}
			}
			after := open(t, dir)
			if got, _ := after.Recall(repo); got.Roles["timestamp"].Sum != c.winner.seen.Sum || len(after.lines) != 3 {
				t.Errorf("%s: got %+v among %d repos", name, got, len(after.lines))
			}
		}
	}
}

func TestNewerTrustFileIsRefused(t *testing.T) {
	channel := open(t, t.TempDir())
	if err := os.WriteFile(channel.trustFile(), []byte("tufshard-trust 2 anything\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	if err := channel.Load(); err == nil || !strings.Contains(err.Error(), "newer tufshard") {
		t.Errorf("got %v", err)
	}
}

func TestValidatorsGoWithTheFile(t *testing.T) {
	channel, now := open(t, t.TempDir()), time.Now()
	file := channel.Copies().copyFile(repo, bodySuffix(false))
	state := HTTPState{URL: "u", ETag: "e", Modified: "m", CacheControl: "max-age=60", HasBundle: Probed(true, now)}
	for name, change := range map[string]func(mtime time.Time) error{
		"time": func(mtime time.Time) error { return os.Chtimes(file, now, mtime.Add(time.Second)) },
		"size": func(time.Time) error { return os.Truncate(file, 2) },
		"content": func(mtime time.Time) error {
			return errors.Join(os.WriteFile(file, []byte("BODY"), 0o644), os.Chtimes(file, now, mtime))
		},
	} {
		channel.Copies().Keep(repo, Copy{Body: []byte("body"), State: state}, Copy{})
		kept := channel.Copies().Of(repo)
		if !bytes.Equal(kept.Body, []byte("body")) || kept.State.ETag != "e" || kept.State.Size != 4 {
			t.Fatalf("got %+v", kept)
		}
		if err := change(time.Unix(0, kept.State.MtimeNS)); err != nil {
			t.Fatal(err)
		}
		if got := channel.Copies().Of(repo).State; got.ETag+got.Modified+got.CacheControl != "" || !got.HasBundle.Value {
			t.Errorf("after a change of %s: %+v", name, got)
		}
	}
}

func TestFresh(t *testing.T) {
	now := time.Now()
	for _, c := range []struct {
		control, age string
		later        time.Duration
		want         bool
	}{
		{"public, Max-Age=60", "", 59 * time.Second, true},
		{"max-age=60", "", 60 * time.Second, false},
		{"max-age=60", "50", 11 * time.Second, false},
		{"max-age=60", "", -time.Second, false},
		{"max-age=60, no-cache", "", 0, false},
		{"s-maxage=60", "", 0, false},
		{"max-age=-1", "", 0, false},
	} {
		var state HTTPState
		state.Update(http.Header{"Cache-Control": {c.control}, "Age": {c.age}}, now)
		if state.Fresh(now.Add(c.later)) != c.want {
			t.Errorf("%+v is wrong", c)
		}
	}
}

func TestContentIsCheckedAgainstItsName(t *testing.T) {
	cache, sum := At(t.TempDir()), sha256.Sum256([]byte("sound"))
	for data, want := range map[string]string{"sound": "sound", "wrong": ""} {
		if cache.Keep(sum, []byte(data)); string(cache.Content(sum)) != want {
			t.Errorf("%q came back as %q", data, cache.Content(sum))
		}
	}
}

// Collect sweeps the folder of copies without the lock, and anyone may spoil it.
func TestSavingNeedsNoFolderOfCopies(t *testing.T) {
	channel := open(t, t.TempDir())
	copies, leftover := channel.Copies().httpDir(), channel.trustFile()+".tmp"
	channel.Remember(repo, Pin{}, "root", trust.Seen{Version: 1})
	if err := errors.Join(os.Remove(copies), os.WriteFile(copies, nil, 0o644), os.WriteFile(leftover, nil, 0o644), channel.Save()); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(leftover); err == nil {
		t.Error("what a killed process left is still there")
	}
}

func TestASharedCachesOwnLifetimeExplainsLag(t *testing.T) {
	now := time.Now()
	var s HTTPState
	s.Update(http.Header{"Cache-Control": {"max-age=0, s-maxage=60"}}, now)
	if s.Fresh(now) || !s.ExplainsLag(now.Add(-59*time.Second), now) || s.ExplainsLag(now.Add(-time.Minute), now) {
		t.Errorf("%+v", s)
	}
}
