package release_test

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func TestNothingIsSignedThatClientsCannotRead(t *testing.T) {
	c := publishtest.New(t)
	var depends []string
	for i := range 3400 {
		depends = append(depends, fmt.Sprintf("%064d", i))
	}
	c.Add(treetest.Record(treetest.Linux, "wide", "1", depends...))
	for range 17 {
		c.Advance(200 * 24 * time.Hour)
		_, _ = upkeep.Renew(t.Context(), c.Publisher, false) // only the offline roles expire
	}
	c.Advance(-17 * 200 * 24 * time.Hour)
	if got := treetest.Watch(t, c).Verified(t, "wide"); len(got) != 1 {
		t.Errorf("just under the limit, with a full chain of roots, a client sees %d records", len(got))
	}
	if _, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, treetest.Record(treetest.Noarch, "wide", "2", depends[:100]...)); !errors.Is(err, fault.Input) {
		t.Errorf("over the limit: %v", err)
	}
}

func TestAMissingSecretIsTheHostsFault(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	treetest.Succeed(t, os.Remove(treetest.Checked(filepath.Glob(filepath.Join(c.Config.OnlineKeys(), "registrar*")))(t)[0]))
	p := c.Open(nil)
	_, err := treetest.TryPublish(t, p, release.AddOptions{}, treetest.Record(treetest.Linux, "new", "1"))
	if !errors.Is(err, keyring.ErrMissing) || release.IsRefusal(err) || strings.Contains(err.Error(), "signing") {
		t.Errorf("a new name: %v", err)
	}
	treetest.Checked(treetest.TryPublish(t, p, release.AddOptions{}, treetest.Record(treetest.Linux, "app", "2")))(t)
}

func TestAShardThatClientsRefuseIsNotSigned(t *testing.T) {
	t.Parallel()
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Config.RepodataJSON = false })
	noise, listing := make([]byte, 750_000), new(strings.Builder)
	for i := range 93 {
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(noise)
		fmt.Fprintf(listing, `,"a-%d-0.conda":{"name":"a","version":"%[1]d","build":"0","build_number":0,"license":"%s"}`, i, base64.StdEncoding.EncodeToString(noise))
	}
	input := publishtest.Read(t, treetest.WriteInput(t, "repodata.json", `{"info":{"subdir":"noarch"}`+listing.String()+`}`))
	if _, err := release.Publish(t.Context(), c.Publisher, input, release.AddOptions{DryRun: true}); !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), "clients refuse one over 64") {
		t.Error(err)
	}
}

func TestAChannelTakesOnlyTheNamesAndSubdirsThatClientsCanRead(t *testing.T) {
	t.Parallel()
	c := publishtest.New(t, func(o *publish.InitOptions) { o.Bins = 2 })
	var names, subdirs []publishtest.Record
	for i := 0; len(names) < 40_000; i++ {
		if name := fmt.Sprintf("%064d", i); sha256.Sum256([]byte(layout.Package(name).AnchorTarget()))[0] < 128 {
			names = append(names, treetest.Record(treetest.Noarch, name, "1"))
		}
	}
	for i := range 128 {
		subdirs = append(subdirs, treetest.Record(fmt.Sprint("linux-", i), "a", "1"))
	}
	before := treetest.Hashes(t, c)
	for why, input := range map[string][]publishtest.Record{"add bins": names, "128 subdirs": subdirs} {
		if _, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, input...); !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), why) {
			t.Errorf("%s: %.300v", why, err)
		}
	}
	if !maps.Equal(before, treetest.Hashes(t, c)) {
		t.Error("part of an input was signed")
	}
}
