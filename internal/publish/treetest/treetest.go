package publish_test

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
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// This file has the ways in which tests look at a published tree.

const linux, noarch = "linux-64", "noarch"

var made = publishtest.NewRecord

// listing maps SUBDIR/FILE to its record's JSON, or to "removed".
type listing map[string]string

func (l listing) addShard(t testing.TB, subdir string, s shard.Shard) {
	for _, record := range s.Records {
		l[subdir+"/"+record.FileName()] = string(checked(record.MarshalJSON())(t))
	}
	for _, file := range s.Removed {
		l[subdir+"/"+file] += "removed"
	}
}

func checked[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		succeed(t, err)
		return value
	}
}

func succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// watcher is a client that remembers what it has trusted.
type watcher struct{ *client.Client }

func watch(t testing.TB, c *publishtest.Channel) watcher {
	w := watcher{checked(client.New(client.Options{Now: c.Now}, client.Channel{URL: c.Public, Root: c.Root}))(t)}
	t.Cleanup(func() { _ = w.Close() })
	return w
}

func (w watcher) try(t testing.TB, name string) (*client.Result, error) {
	return w.Fetch(t.Context(), client.Request{Specs: []string{name}, Subdir: linux, NoDeps: true, Refresh: true})
}

// verified returns what the sub-repos of these names list.
func (w watcher) verified(t testing.TB, names ...string) listing {
	t.Helper()
	all := listing{}
	for _, name := range names {
		result, err := w.try(t, name)
		if errors.Is(err, client.ErrNotFound) {
			continue
		}
		succeed(t, err)
		for _, s := range result.Packages[0].Shards {
			all.addShard(t, s.Subdir, checked(s.Decode())(t))
		}
	}
	return all
}

func treeFile(c *publishtest.Channel, path string) string {
	return filepath.Join(c.Public, filepath.FromSlash(path))
}

func indexAt(t testing.TB, c *publishtest.Channel, path string) (shard.Index, bool) {
	t.Helper()
	data, err := os.ReadFile(treeFile(c, path))
	if errors.Is(err, fs.ErrNotExist) {
		return shard.Index{}, false
	}
	return checked(shard.DecodeIndex(data))(t), true
}

// indexed returns what a stock CEP 16 client finds, and fails if a shard is missing.
func indexed(t testing.TB, c *publishtest.Channel) listing {
	t.Helper()
	all := listing{}
	for _, subdir := range []string{linux, noarch} {
		index, _ := indexAt(t, c, layout.Index(subdir))
		for _, entry := range index.Shards {
			all.addShard(t, subdir, checked(shard.Decode(checked(os.ReadFile(treeFile(c, layout.Shard(subdir, entry.SHA256))))(t)))(t))
		}
	}
	return all
}

func inRepodata(t testing.TB, c *publishtest.Channel) listing {
	t.Helper()
	all := listing{}
	for _, subdir := range []string{linux, noarch} {
		data, err := os.ReadFile(treeFile(c, layout.Repodata(subdir)))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		packed := checked(os.ReadFile(treeFile(c, layout.Compressed(layout.Repodata(subdir)))))(t)
		if string(checked(zst.Decompress(packed, 1<<30))(t)) != string(data) {
			t.Fatalf("%s: repodata.json.zst differs from repodata.json", subdir)
		}
		var repodata struct {
			Conda   map[string]jsontext.Value `json:"packages.conda"`
			Removed []string                  `json:"removed"`
		}
		succeed(t, json.Unmarshal(data, &repodata))
		for file, record := range repodata.Conda {
			all[subdir+"/"+file] = string(record)
		}
		all.addShard(t, subdir, shard.Shard{Removed: repodata.Removed})
	}
	return all
}

// agreed returns what the channel lists, and fails unless all three views of it agree.
func agreed(t testing.TB, c *publishtest.Channel, w watcher, names ...string) listing {
	t.Helper()
	signed := w.verified(t, names...)
	if sharded, flat := indexed(t, c), inRepodata(t, c); !maps.Equal(signed, sharded) || !maps.Equal(signed, flat) {
		t.Fatalf("the views differ\nsub-repos: %v\nindexes: %v\nrepodata.json: %v", signed, sharded, flat)
	}
	return signed
}

// treeHashes returns the hash of every file in the tree.
func treeHashes(t testing.TB, c *publishtest.Channel) map[string][32]byte {
	hashes := map[string][32]byte{}
	succeed(t, folderOf(t, c).List(t.Context(), "", func(e store.Entry) error {
		hashes[e.Path] = sha256.Sum256(checked(os.ReadFile(treeFile(c, e.Path)))(t))
		return nil
	}))
	return hashes
}

func folderOf(t testing.TB, c *publishtest.Channel) store.Store {
	return checked(store.OpenFolder(c.Public))(t)
}

func tryPublish(t testing.TB, p *publish.Publisher, options publish.AddOptions, records ...publishtest.Record) (publish.Report, error) {
	return p.Publish(t.Context(), publishtest.Read(t, publishtest.Folder(t, records...)), options)
}

func tryPatch(t testing.TB, p *publish.Publisher, subdir, instructions string) (publish.Report, error) {
	return p.Patch(t.Context(), map[string]*patch.Instructions{subdir: checked(patch.Parse([]byte(instructions)))(t)}, false)
}

func tryRetract(t testing.TB, p *publish.Publisher, action publish.Action, selectors ...string) (publish.Report, error) {
	return p.Retract(t.Context(), action, selectors, publish.RetractOptions{})
}

func writeInput(t testing.TB, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	succeed(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

func shardFile(t testing.TB, c *publishtest.Channel, subdir, name string) string {
	t.Helper()
	index, _ := indexAt(t, c, layout.Index(subdir))
	for _, entry := range index.Shards {
		if entry.Name == name {
			return layout.Shard(subdir, entry.SHA256)
		}
	}
	t.Fatalf("%s has no shard in %s", name, subdir)
	return ""
}
