// Package treetest has the ways in which the tests of the publisher's jobs look at
// a published tree: as each kind of client does. Begin at [Agreed].
package treetest

import (
	"crypto/sha256"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Linux and Noarch are the subdirs that the tests use.
const (
	Linux  = "linux-64"
	Noarch = "noarch"
)

// Record makes up a record.
var Record = publishtest.NewRecord

// Listing maps SUBDIR/FILE to its record's JSON, or to "removed".
type Listing map[string]string

func (l Listing) addShard(t testing.TB, subdir string, s shard.Shard) {
	for _, record := range s.Records {
		l[subdir+"/"+record.FileName()] = string(Checked(record.MarshalJSON())(t))
	}
	for _, file := range s.Removed {
		l[subdir+"/"+file] += "removed"
	}
}

// Checked returns the value, or fails the test.
func Checked[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		Succeed(t, err)
		return value
	}
}

// Succeed fails the test on an error.
func Succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Watcher is a client that remembers what it has trusted.
type Watcher struct{ *client.Client }

// Watch returns a new client of a channel.
func Watch(t testing.TB, c *publishtest.Channel) Watcher {
	w := Watcher{Checked(client.New(client.Options{Now: c.Now}, client.Channel{URL: c.Public, Root: c.Root}))(t)}
	t.Cleanup(func() { _ = w.Close() })
	return w
}

// Try fetches one name.
func (w Watcher) Try(t testing.TB, name string) (*client.Result, error) {
	return w.Fetch(t.Context(), client.Request{Specs: []string{name}, Subdir: Linux, NoDeps: true, Refresh: true})
}

// Verified returns what the sub-repos of these names list.
func (w Watcher) Verified(t testing.TB, names ...string) Listing {
	t.Helper()
	all := Listing{}
	for _, name := range names {
		result, err := w.Try(t, name)
		if errors.Is(err, client.ErrNotFound) {
			continue
		}
		Succeed(t, err)
		for _, s := range result.Packages[0].Shards {
			all.addShard(t, s.Subdir, Checked(s.Decode())(t))
		}
	}
	return all
}

// File is where a file of the tree is on disk.
func File(c *publishtest.Channel, path string) string {
	return filepath.Join(c.Public, filepath.FromSlash(path))
}

// IndexAt reads an index, and reports whether there is one.
func IndexAt(t testing.TB, c *publishtest.Channel, path string) (shard.Index, bool) {
	t.Helper()
	data, err := os.ReadFile(File(c, path))
	if errors.Is(err, fs.ErrNotExist) {
		return shard.Index{}, false
	}
	return Checked(shard.DecodeIndex(data))(t), true
}

// Indexed returns what a stock CEP 16 client finds, and fails if a shard is missing.
func Indexed(t testing.TB, c *publishtest.Channel) Listing {
	t.Helper()
	all := Listing{}
	for _, subdir := range []string{Linux, Noarch} {
		index, _ := IndexAt(t, c, layout.Index(subdir))
		for _, entry := range index.Shards {
			all.addShard(t, subdir, Checked(shard.Decode(Checked(os.ReadFile(File(c, layout.Shard(subdir, entry.SHA256))))(t)))(t))
		}
	}
	return all
}

// InRepodata returns what a client without shards finds.
func InRepodata(t testing.TB, c *publishtest.Channel) Listing {
	t.Helper()
	all := Listing{}
	for _, subdir := range []string{Linux, Noarch} {
		data, err := os.ReadFile(File(c, layout.Repodata(subdir)))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		packed := Checked(os.ReadFile(File(c, layout.Compressed(layout.Repodata(subdir)))))(t)
		if string(Checked(zst.Decompress(packed, 1<<30))(t)) != string(data) {
			t.Fatalf("%s: repodata.json.zst differs from repodata.json", subdir)
		}
		var repodata struct {
			Conda   map[string]jsontext.Value `json:"packages.conda"`
			Removed []string                  `json:"removed"`
		}
		Succeed(t, json.Unmarshal(data, &repodata))
		for file, record := range repodata.Conda {
			all[subdir+"/"+file] = string(record)
		}
		all.addShard(t, subdir, shard.Shard{Removed: repodata.Removed})
	}
	return all
}

// Agreed returns what the channel lists, and fails unless all three views of it agree.
func Agreed(t testing.TB, c *publishtest.Channel, w Watcher, names ...string) Listing {
	t.Helper()
	signed := w.Verified(t, names...)
	if sharded, flat := Indexed(t, c), InRepodata(t, c); !maps.Equal(signed, sharded) || !maps.Equal(signed, flat) {
		t.Fatalf("the views differ\nsub-repos: %v\nindexes: %v\nrepodata.json: %v", signed, sharded, flat)
	}
	return signed
}

// Hashes returns the hash of every file in the tree.
func Hashes(t testing.TB, c *publishtest.Channel) map[string][32]byte {
	hashes := map[string][32]byte{}
	Succeed(t, Store(t, c).List(t.Context(), "", func(e store.Entry) error {
		hashes[e.Path] = sha256.Sum256(Checked(os.ReadFile(File(c, e.Path)))(t))
		return nil
	}))
	return hashes
}

// Store opens the tree.
func Store(t testing.TB, c *publishtest.Channel) store.Store {
	return Checked(store.OpenFolder(c.Public))(t)
}

// TryPublish publishes records.
func TryPublish(t testing.TB, p *txn.Publisher, options release.AddOptions, records ...publishtest.Record) (release.Report, error) {
	return release.Publish(t.Context(), p, publishtest.Read(t, publishtest.Folder(t, records...)), options)
}

// TryPatch sets a subdir's patch instructions.
func TryPatch(t testing.TB, p *txn.Publisher, subdir, instructions string) (release.Report, error) {
	return release.Patch(t.Context(), p, map[string]*patch.Instructions{subdir: Checked(patch.Parse([]byte(instructions)))(t)}, false)
}

// TryRetract takes records back.
func TryRetract(t testing.TB, p *txn.Publisher, action release.Action, selectors ...string) (release.Report, error) {
	return release.Retract(t.Context(), p, action, selectors, release.RetractOptions{})
}

// WriteInput writes a temporary file.
func WriteInput(t testing.TB, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	Succeed(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

// ShardFile is the path in the tree of a package's shard.
func ShardFile(t testing.TB, c *publishtest.Channel, subdir, name string) string {
	t.Helper()
	index, _ := IndexAt(t, c, layout.Index(subdir))
	for _, entry := range index.Shards {
		if entry.Name == name {
			return layout.Shard(subdir, entry.SHA256)
		}
	}
	t.Fatalf("%s has no shard in %s", name, subdir)
	return ""
}

// Chain is app, which needs lib, which needs base.
var Chain = []publishtest.Record{Record(Linux, "app", "1", "lib >=1"), Record(Linux, "lib", "1", "base"), Record(Noarch, "base", "1")}

// ArchiveOf writes a real archive, and returns its path.
func ArchiveOf(t testing.TB, name, version string, size int64) string {
	record := synth.Record{Name: name, Version: version, Build: "0", Subdir: Linux, Size: size}
	return WriteInput(t, record.FileName(), string(Checked(record.Archive())(t)))
}
