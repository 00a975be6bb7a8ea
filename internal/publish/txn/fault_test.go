package publish_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// Also prefix-dev/prefix-dev#92: stopped at any write, every served index resolves.
func TestEveryWriteCanFail(t *testing.T) {
	names := []string{"app", "lib", "base", "fresh"}
	archive := archiveOf(t, "fresh", "1", 10)
	batch := publishtest.Read(t, archive, publishtest.Folder(t, made(linux, "lib", "2", "fresh")))
	for name, operation := range map[string]func(*testing.T, *publish.Publisher) error{
		"publish": func(t *testing.T, p *publish.Publisher) error {
			_, err := p.Publish(t.Context(), batch, publish.AddOptions{})
			return err
		},
		"remove": func(t *testing.T, p *publish.Publisher) error {
			_, err := tryRetract(t, p, publish.Remove, "lib/1")
			return err
		},
		"patch": func(t *testing.T, p *publish.Publisher) error {
			_, err := tryPatch(t, p, linux, `{"packages.conda": {"app-1-0.conda": {"license": "MIT"}}}`)
			return err
		},
		"renew": func(t *testing.T, p *publish.Publisher) error {
			_, err := p.Renew(t.Context(), true)
			return err
		},
		"gc": func(t *testing.T, p *publish.Publisher) error {
			_, err := p.GC(t.Context(), 0, false)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			reference := publishtest.New(t)
			reference.Add(chain...)
			before := watch(t, reference).verified(t, names...)
			succeed(t, operation(t, reference.Publisher))
			after := watch(t, reference).verified(t, names...)

			for n := 1; ; n++ {
				c := publishtest.New(t)
				c.Add(chain...)
				warm := watch(t, c)
				warm.verified(t, names...)
				failing := storetest.FailAt(folderOf(t, c), n)
				err := operation(t, c.Open(failing))
				if !failing.Failed() {
					if succeed(t, err); n < 5 {
						t.Fatalf("only %d writes", n)
					}
					return
				}
				if !errors.Is(err, storetest.ErrInjected) {
					t.Fatalf("write %d: the failure came back as %v", n, err)
				}
				for _, view := range []listing{warm.verified(t, names...), watch(t, c).verified(t, names...), indexed(t, c)} {
					for file, record := range view {
						if record != before[file] && record != after[file] {
							t.Fatalf("write %d: %s is %s", n, file, record)
						}
					}
				}
				succeed(t, operation(t, c.Publisher))
				if got := agreed(t, c, warm, names...); !maps.Equal(got, after) {
					t.Fatalf("write %d: running again gave %v, want %v", n, got, after)
				}
			}
		})
	}
}

func TestAnArchiveIsFinishedWithoutItsInput(t *testing.T) {
	c := publishtest.New(t)
	archive := archiveOf(t, "app", "1", 10)
	want := checked(os.ReadFile(archive))(t)
	if _, err := c.Open(storetest.FailAt(folderOf(t, c), 1)).Publish(t.Context(), publishtest.Read(t, archive), publish.AddOptions{}); err == nil {
		t.Fatal("the write did not fail")
	}
	succeed(t, os.Remove(archive))
	succeed(t, c.Finish(t.Context()))
	if got := checked(os.ReadFile(treeFile(c, "linux-64/app-1-0.conda")))(t); string(got) != string(want) || len(agreed(t, c, watch(t, c), "app")) != 1 {
		t.Error("the archive was not published")
	}
}

// unlocked returns a publisher that does not wait its turn, like one on another host.
func unlocked(t *testing.T, c *publishtest.Channel, tree store.Store) *publish.Publisher {
	dir := t.TempDir()
	for _, name := range []string{"tufshard.toml", "ledger.db", "keys", "public"} {
		succeed(t, os.Symlink(filepath.Join(c.Dir, name), filepath.Join(dir, name)))
	}
	options := c.Options()
	options.Store = tree
	p := checked(publish.Open(t.Context(), dir, options))(t)
	t.Cleanup(func() { _ = p.Close() })
	return p
}

// conda/rattler#1716.
func TestPublishersAtOnceLoseNothing(t *testing.T) {
	c := publishtest.New(t)
	var group sync.WaitGroup
	for i, p := range []*publish.Publisher{c.Publisher, c.Open(nil), unlocked(t, c, nil), unlocked(t, c, nil)} {
		group.Go(func() {
			for n := range 4 {
				version := fmt.Sprint(i, ".", n)
				if _, err := tryPublish(t, p, publish.AddOptions{}, made(linux, "shared", version), made(noarch, fmt.Sprint("own", i), version)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	group.Wait()
	if got := agreed(t, c, watch(t, c), "shared", "own0", "own1", "own2", "own3"); len(got) != 32 {
		t.Errorf("%d of 32 records are left", len(got))
	}
}

// stalling stops before its nth Write, for as long as meanwhile takes.
type stalling struct {
	store.Store
	n         int
	meanwhile func()
}

func (s *stalling) Write(ctx context.Context, stages [][]store.File, guard func(context.Context) error) error {
	if s.n--; s.n == 0 {
		s.meanwhile()
	}
	return s.Store.Write(ctx, stages, guard)
}

func TestAStalledWriterTakesNothingBack(t *testing.T) {
	for n := 1; n <= 4; n++ { // the package, the top-level repo, the indexes, repodata.json
		c := publishtest.New(t)
		warm := watch(t, c)
		var overtaken map[string][32]byte
		tree := &stalling{folderOf(t, c), n, func() {
			c.Add(made(linux, "app", "2"), made(linux, "lib", "1"))
			warm.verified(t, "app", "lib")
			overtaken = treeHashes(t, c)
		}}
		checked(tryPublish(t, unlocked(t, c, tree), publish.AddOptions{}, made(linux, "app", "1")))(t)
		if !maps.Equal(overtaken, treeHashes(t, c)) || len(agreed(t, c, warm, "app", "lib")) != 3 {
			t.Errorf("write %d changed the tree after it had been overtaken", n)
		}
	}
}

func TestNothingForgedInTheStoreGetsSigned(t *testing.T) {
	c, forger := publishtest.New(t), publishtest.New(t)
	c.Add(chain...)
	forger.Add(made(linux, "lib", "1", "evil"))
	checked(tryPatch(t, c.Publisher, linux, `{"remove": ["x-1-0.conda"]}`))(t)
	forge := func(path string, data []byte) (undo func()) {
		honest := checked(os.ReadFile(path))(t)
		succeed(t, os.WriteFile(path, data, 0o644))
		return func() { succeed(t, os.WriteFile(path, honest, 0o644)) }
	}
	for path, data := range map[string][]byte{
		treeFile(c, shardFile(t, c, linux, "lib")):                                      checked(os.ReadFile(treeFile(forger, shardFile(t, forger, linux, "lib"))))(t),
		checked(filepath.Glob(treeFile(c, "linux-64/*.patch_instructions.json")))(t)[0]: []byte(`{"revoke": ["lib-1-0.conda"]}`),
	} {
		undo := forge(path, data)
		if _, err := tryPublish(t, c.Open(nil), publish.AddOptions{}, made(linux, "lib", "2")); !errors.Is(err, fault.Verification) {
			t.Errorf("with %s forged: %v", path, err)
		}
		undo()
	}

	for _, path := range checked(filepath.Glob(treeFile(c, "linux-64/*repodata_shards.msgpack.zst")))(t) {
		forge(path, checked(os.ReadFile(treeFile(forger, "linux-64/repodata_shards.msgpack.zst")))(t))
	}
	c.Advance(time.Second)
	c.Add(made(linux, "app", "2"))
	if got := agreed(t, c, watch(t, c), "app", "lib", "base"); len(got) != 4 {
		t.Errorf("after a forged index the channel lists %v", got)
	}
}
