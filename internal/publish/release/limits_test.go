package release_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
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
