package txn_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
)

// Also prefix-dev/prefix-dev#92: stopped at any write, every served index resolves.
func TestEveryWriteCanFail(t *testing.T) {
	names := []string{"app", "lib", "base", "fresh"}
	archive := treetest.ArchiveOf(t, "fresh", "1", 10)
	batch := publishtest.Read(t, archive, publishtest.Folder(t, treetest.Record(treetest.Linux, "lib", "2", "fresh")))
	for name, operation := range map[string]func(*testing.T, *txn.Publisher) error{
		"publish": func(t *testing.T, p *txn.Publisher) error {
			_, err := release.Publish(t.Context(), p, batch, release.AddOptions{})
			return err
		},
		"remove": func(t *testing.T, p *txn.Publisher) error {
			_, err := treetest.TryRetract(t, p, release.Remove, "lib/1")
			return err
		},
		"patch": func(t *testing.T, p *txn.Publisher) error {
			_, err := treetest.TryPatch(t, p, treetest.Linux, `{"packages.conda": {"app-1-0.conda": {"license": "MIT"}}}`)
			return err
		},
		"renew": func(t *testing.T, p *txn.Publisher) error {
			_, err := upkeep.Renew(t.Context(), p, true)
			return err
		},
		"gc": func(t *testing.T, p *txn.Publisher) error {
			_, err := upkeep.GC(t.Context(), p, 0, false)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			reference := publishtest.New(t)
			reference.Add(treetest.Chain...)
			before := treetest.Watch(t, reference).Verified(t, names...)
			treetest.Succeed(t, operation(t, reference.Publisher))
			after := treetest.Watch(t, reference).Verified(t, names...)

			for n := 1; ; n++ {
				c := publishtest.New(t)
				c.Add(treetest.Chain...)
				warm := treetest.Watch(t, c)
				warm.Verified(t, names...)
				failing := storetest.FailAt(treetest.Store(t, c), n)
				err := operation(t, c.Open(failing))
				if !failing.Failed() {
					if treetest.Succeed(t, err); n < 5 {
						t.Fatalf("only %d writes", n)
					}
					return
				}
				if !errors.Is(err, storetest.ErrInjected) {
					t.Fatalf("write %d: the failure came back as %v", n, err)
				}
				for _, view := range []treetest.Listing{warm.Verified(t, names...), treetest.Watch(t, c).Verified(t, names...), treetest.Indexed(t, c)} {
					for file, record := range view {
						if record != before[file] && record != after[file] {
							t.Fatalf("write %d: %s is %s", n, file, record)
						}
					}
				}
				treetest.Succeed(t, operation(t, c.Publisher))
				if got := treetest.Agreed(t, c, warm, names...); !maps.Equal(got, after) {
					t.Fatalf("write %d: running again gave %v, want %v", n, got, after)
				}
			}
		})
	}
}

func TestAnArchiveIsFinishedWithoutItsInput(t *testing.T) {
	c := publishtest.New(t)
	archive := treetest.ArchiveOf(t, "app", "1", 10)
	want := treetest.Checked(os.ReadFile(archive))(t)
	if _, err := release.Publish(t.Context(), c.Open(storetest.FailAt(treetest.Store(t, c), 1)), publishtest.Read(t, archive), release.AddOptions{}); err == nil {
		t.Fatal("the write did not fail")
	}
	treetest.Succeed(t, os.Remove(archive))
	treetest.Succeed(t, release.Finish(t.Context(), c.Publisher))
	if got := treetest.Checked(os.ReadFile(treetest.File(c, "linux-64/app-1-0.conda")))(t); string(got) != string(want) || len(treetest.Agreed(t, c, treetest.Watch(t, c), "app")) != 1 {
		t.Error("the archive was not published")
	}
}

// unlocked returns a publisher that does not wait its turn, like one on another host.
func unlocked(t *testing.T, c *publishtest.Channel, tree store.Store) *txn.Publisher {
	dir := t.TempDir()
	for _, name := range []string{"tufshard.toml", "ledger.db", "keys", "public"} {
		treetest.Succeed(t, os.Symlink(filepath.Join(c.Dir, name), filepath.Join(dir, name)))
	}
	options := c.Options()
	options.Store = tree
	p := treetest.Checked(txn.Open(t.Context(), dir, options))(t)
	t.Cleanup(func() { _ = p.Close() })
	return p
}

// conda/rattler#1716.
func TestPublishersAtOnceLoseNothing(t *testing.T) {
	c := publishtest.New(t)
	var group sync.WaitGroup
	for i, p := range []*txn.Publisher{c.Publisher, c.Open(nil), unlocked(t, c, nil), unlocked(t, c, nil)} {
		group.Go(func() {
			for n := range 4 {
				version := fmt.Sprint(i, ".", n)
				if _, err := treetest.TryPublish(t, p, release.AddOptions{}, treetest.Record(treetest.Linux, "shared", version), treetest.Record(treetest.Noarch, fmt.Sprint("own", i), version)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	group.Wait()
	if got := treetest.Agreed(t, c, treetest.Watch(t, c), "shared", "own0", "own1", "own2", "own3"); len(got) != 32 {
		t.Errorf("%d of 32 records are left", len(got))
	}
}

// stalling stops before its nth Write, for as long as meanwhile takes.
type stalling struct {
	store.Store
	n         int
	meanwhile func()
}

func (s *stalling) Write(ctx context.Context, phases [][]store.File, guard func(context.Context) error) error {
	if s.n--; s.n == 0 {
		s.meanwhile()
	}
	return s.Store.Write(ctx, phases, guard)
}

func TestAStalledWriterTakesNothingBack(t *testing.T) {
	for n := 1; n <= 4; n++ { // the package, the top-level repo, the indexes, repodata.json
		c := publishtest.New(t)
		warm := treetest.Watch(t, c)
		var overtaken map[string][32]byte
		tree := &stalling{treetest.Store(t, c), n, func() {
			c.Add(treetest.Record(treetest.Linux, "app", "2"), treetest.Record(treetest.Linux, "lib", "1"))
			warm.Verified(t, "app", "lib")
			overtaken = treetest.Hashes(t, c)
		}}
		treetest.Checked(treetest.TryPublish(t, unlocked(t, c, tree), release.AddOptions{}, treetest.Record(treetest.Linux, "app", "1")))(t)
		if !maps.Equal(overtaken, treetest.Hashes(t, c)) || len(treetest.Agreed(t, c, warm, "app", "lib")) != 3 {
			t.Errorf("write %d changed the tree after it had been overtaken", n)
		}
	}
}

func TestNothingForgedInTheStoreGetsSigned(t *testing.T) {
	c, forger := publishtest.New(t), publishtest.New(t)
	c.Add(treetest.Chain...)
	forger.Add(treetest.Record(treetest.Linux, "lib", "1", "evil"))
	treetest.Checked(treetest.TryPatch(t, c.Publisher, treetest.Linux, `{"remove": ["x-1-0.conda"]}`))(t)
	forge := func(path string, data []byte) (undo func()) {
		honest := treetest.Checked(os.ReadFile(path))(t)
		treetest.Succeed(t, os.WriteFile(path, data, 0o644))
		return func() { treetest.Succeed(t, os.WriteFile(path, honest, 0o644)) }
	}
	for path, data := range map[string][]byte{
		treetest.File(c, treetest.ShardFile(t, c, treetest.Linux, "lib")):                             treetest.Checked(os.ReadFile(treetest.File(forger, treetest.ShardFile(t, forger, treetest.Linux, "lib"))))(t),
		treetest.Checked(filepath.Glob(treetest.File(c, "linux-64/*.patch_instructions.json")))(t)[0]: []byte(`{"revoke": ["lib-1-0.conda"]}`),
	} {
		undo := forge(path, data)
		if _, err := treetest.TryPublish(t, c.Open(nil), release.AddOptions{}, treetest.Record(treetest.Linux, "lib", "2")); !errors.Is(err, fault.Verification) {
			t.Errorf("with %s forged: %v", path, err)
		}
		undo()
	}

	for _, path := range treetest.Checked(filepath.Glob(treetest.File(c, "linux-64/*repodata_shards.msgpack.zst")))(t) {
		forge(path, treetest.Checked(os.ReadFile(treetest.File(forger, "linux-64/repodata_shards.msgpack.zst")))(t))
	}
	c.Advance(time.Second)
	c.Add(treetest.Record(treetest.Linux, "app", "2"))
	if got := treetest.Agreed(t, c, treetest.Watch(t, c), "app", "lib", "base"); len(got) != 4 {
		t.Errorf("after a forged index the channel lists %v", got)
	}
}

func TestWhatNeedsNoKeyIsOnlyDamage(t *testing.T) {
	c := publishtest.New(t)
	c.Add(treetest.Chain...)
	id := strings.TrimSuffix(treetest.Checked(role.Decode[role.Root](c.Root))(t).Repo, "/top")
	for _, path := range []layout.Repo{layout.Package("app"), layout.Package("new")} {
		header := role.Header{Repo: path.Name(id), Version: 9, Expires: c.Now().Add(time.Hour)}
		forged := treetest.Checked(role.Sign(role.NewTimestamp(header, role.Pin(9, nil)), treetest.Checked(keys.Generate(keys.Ed25519))(t)))(t)
		treetest.Succeed(t, os.MkdirAll(treetest.File(c, path.Dir()), 0o755))
		treetest.Succeed(t, os.WriteFile(treetest.File(c, path.Timestamp()), forged, 0o644))
		treetest.Succeed(t, os.WriteFile(treetest.File(c, path.Role("root", 2)), []byte("x"), 0o644))
	}
	c.Add(treetest.Record(treetest.Linux, "app", "2"), treetest.Record(treetest.Linux, "new", "1"))
	treetest.Checked(repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{}))(t)
	if got := treetest.Agreed(t, c, treetest.Watch(t, c), "app", "lib", "base", "new"); len(got) != 5 {
		t.Errorf("the channel lists %v", got)
	}
}

func TestWhatIsNamedIsWrittenFirst(t *testing.T) {
	c := publishtest.New(t)
	recorder := storetest.Record(treetest.Store(t, c))
	treetest.Checked(release.Publish(t.Context(), c.Open(recorder), publishtest.Read(t, treetest.ArchiveOf(t, "app", "1", 10)), release.AddOptions{}))(t)
	last := -1
	for _, pattern := range []string{
		"linux-64/*.conda", "linux-64/shards/*", "tuf/packages/app/1.targets.json", "tuf/packages/app/1.snapshot.json",
		"tuf/packages/app/timestamp.json", "tuf/top/2.bin-*", "tuf/top/2.snapshot.json", "tuf/top/timestamp.json",
		"linux-64/*.repodata_shards.*", "tuf/catalog/2.targets.json", "tuf/catalog/timestamp.json", "linux-64/repodata_shards.*", "linux-64/repodata.json",
	} {
		at := slices.IndexFunc(recorder.Phases(), func(stage []string) bool {
			return slices.ContainsFunc(stage, func(path string) bool { ok, _ := filepath.Match(pattern, path); return ok })
		})
		if at <= last {
			t.Fatalf("%s is out of order in %v", pattern, recorder.Phases())
		}
		last = at
	}
}
