package repair_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/state/config"
)

func deleteFiles(t *testing.T, c *publishtest.Channel, patterns ...string) {
	for _, pattern := range patterns {
		files := treetest.Checked(filepath.Glob(treetest.File(c, pattern)))(t)
		if len(files) == 0 {
			t.Fatalf("nothing matches %s", pattern)
		}
		for _, file := range files {
			treetest.Succeed(t, os.RemoveAll(file))
		}
	}
}

func TestRecoverSignsNoRollback(t *testing.T) {
	lib := layout.Package("lib")
	for name, test := range map[string]struct {
		deleted []string
		says    string
	}{
		"the timestamp is put back":       {nil, "names other files"},
		"the later files are deleted too": {[]string{lib.Dir() + "/[23].*"}, "its files were set back"},
	} {
		for _, withdrawn := range []string{"lib/1", "lib"} {
			t.Run(name+" and "+withdrawn+" was withdrawn", func(t *testing.T) {
				t.Parallel()
				c := publishtest.New(t)
				c.Add(treetest.Chain...)
				timestamp, bundle := c.File(lib.Timestamp()), c.File(lib.Bundle())
				c.Advance(time.Minute)
				c.Add(treetest.Record(treetest.Linux, "lib", "2"))
				treetest.Checked(treetest.TryRetract(t, c.Publisher, release.Remove, withdrawn))(t)
				warm := treetest.Watch(t, c)
				want := warm.Verified(t, "app", "base", "lib")
				c.Put(lib.Timestamp(), timestamp)
				c.Put(lib.Bundle(), bundle)
				deleteFiles(t, c, test.deleted...)
				loseLedger(t, c)

				if differences := fmt.Sprint(recoverChannel(t, c).Differences); !strings.Contains(differences, "packages/lib") || !strings.Contains(differences, test.says) {
					t.Errorf("the differences are %s", differences)
				}
				if got := treetest.Agreed(t, c, warm, "app", "base", "lib"); !maps.Equal(got, want) {
					t.Errorf("got %v, want %v", got, want)
				}
			})
		}
	}
}

func TestRecoverTakesNothingOfAnotherChannel(t *testing.T) {
	c, other := publishtest.New(t), publishtest.New(t)
	c.Add(treetest.Chain...)
	other.Add(treetest.Record(treetest.Linux, "app", "1", "evil"))
	other.Add(treetest.Record(treetest.Linux, "app", "2"))
	warm, app := treetest.Watch(t, c), layout.Package("app")
	want := warm.Verified(t, "app", "lib", "base")
	c.Put(treetest.ShardFile(t, c, treetest.Linux, "app"), other.File(treetest.ShardFile(t, other, treetest.Linux, "app")))
	for _, file := range []string{app.Timestamp(), app.Bundle(), app.Role("targets", 2), app.Role("snapshot", 2), "tuf/top/2.snapshot.json", layout.Top.Bundle()} {
		c.Put(file, other.File(file))
	}
	loseLedger(t, c)
	recoverChannel(t, c)
	if got := treetest.Agreed(t, c, warm, "app", "lib", "base"); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestRecoverRefusesATopLevelThatDoesNotVerify(t *testing.T) {
	for _, deleted := range [][]string{{"*.targets.json", "bundle*"}, {"*.snapshot.json", "bundle*"}, {"*.bin-*0.json*"}, {"2.bin-*"}} {
		c := publishtest.New(t)
		c.Add(treetest.Chain...)
		for _, pattern := range deleted {
			deleteFiles(t, c, "tuf/top/"+pattern)
		}
		loseLedger(t, c)
		if result, err := repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: agree}, c.Options()); !errors.Is(err, fault.Verification) || result.Adopted {
			t.Errorf("without %v: %v", deleted, err)
		}
	}
}

func TestOneLostPackageDoesNotHoldUpTheRest(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	warm := treetest.Watch(t, c)
	warm.Verified(t, "app", "lib", "base")
	deleteFiles(t, c, "tuf/packages/app")
	loseLedger(t, c)
	try := func(restart ...string) (repair.Recovery, error) {
		defer func() { c.Publisher = c.Open(nil) }()
		return repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: agree, Restart: restart}, c.Options())
	}
	result, err := try()
	if !errors.Is(err, fault.Verification) || !result.Adopted || !slices.Equal(result.Unrecovered, []string{"app"}) || result.Packages != 2 {
		t.Fatalf("got %+v, %v", result, err)
	}
	c.Add(treetest.Record(treetest.Linux, "lib", "2"))
	if _, err := treetest.TryPublish(t, c.Publisher, release.AddOptions{}, treetest.Record(treetest.Linux, "app", "2")); !errors.Is(err, fault.Verification) {
		t.Errorf("its versions were signed again: %v", err)
	}
	if _, err := try("lib"); !errors.Is(err, fault.Input) {
		t.Errorf("a healthy package was given up: %v", err)
	}
	treetest.Checked(try("app"))(t)
	c.Add(treetest.Record(treetest.Linux, "app", "2"))
	if got := treetest.Agreed(t, c, warm, "app", "lib", "base"); len(got) != 4 || got["linux-64/app-1-0.conda"] != "" {
		t.Errorf("got %v", got)
	}
}

func TestASecondRecoveryStillKnowsOfALaterRelease(t *testing.T) {
	c, lib := publishtest.New(t), layout.Package("lib")
	c.Add(treetest.Chain...)
	timestamp, bundle := c.File(lib.Timestamp()), c.File(lib.Bundle())
	c.Advance(time.Minute)
	c.Add(treetest.Record(treetest.Linux, "lib", "2"))
	deleteFiles(t, c, lib.Dir()+"/2.*", treetest.ShardFile(t, c, treetest.Linux, "lib"), "linux-64/repodata.json*")
	c.Put(lib.Timestamp(), timestamp)
	c.Put(lib.Bundle(), bundle)
	loseLedger(t, c)
	for range 2 {
		if result, _ := repair.Recover(t.Context(), c.Dir, repair.RecoverOptions{Confirm: agree}, c.Options()); !slices.Equal(result.Unrecovered, []string{"lib"}) {
			t.Fatalf("got %+v", result)
		}
	}
}

func TestRecoverKeepsAReleaseThatTheCatalogLacks(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	timestamp, bundle := c.File(layout.Catalog.Timestamp()), c.File(layout.Catalog.Bundle())
	c.Advance(time.Minute)
	c.Add(treetest.Record(treetest.Linux, "lib", "2"))
	deleteFiles(t, c, "tuf/catalog/3.*")
	c.Put(layout.Catalog.Timestamp(), timestamp)
	c.Put(layout.Catalog.Bundle(), bundle)
	c.Config.Lifetimes.Online.Duration *= 2
	treetest.Succeed(t, os.WriteFile(c.Config.Path(config.FileName), treetest.Checked(c.Config.Marshal())(t), 0o600))
	loseLedger(t, c)
	if result := recoverChannel(t, c); result.Records != 4 || !strings.Contains(fmt.Sprint(result.Differences), "its own newer release") {
		t.Errorf("got %+v", result)
	}
}
