// Package publishtest makes real channels for tests, on a clock that they move.
package publishtest

import (
	"encoding/json/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
)

// Record is a made-up package file.
type Record struct {
	Subdir      string   `json:"subdir"`
	Name        string   `json:"name"`
	Version     string   `json:"version"`
	Build       string   `json:"build"`
	BuildNumber int      `json:"build_number"`
	Depends     []string `json:"depends"`
	SHA256      string   `json:"sha256"`
	Size        int      `json:"size"`
	FileName    string   `json:"-"`
}

// NewRecord returns NAME-VERSION-0.conda, whose archive would hold its own file name.
func NewRecord(subdir, name, version string, depends ...string) Record {
	file := name + "-" + version + "-0.conda"
	return Record{subdir, name, version, "0", 0, depends, digest.Hex([]byte(file)), len(file), file}
}

// Channel is a repo with unencrypted keys, open for the length of a test.
type Channel struct {
	*txn.Publisher
	// Dir is the repo folder, and Public its published tree.
	Dir, Public string
	// Root is what clients are given.
	Root []byte

	t        testing.TB
	mu       sync.Mutex
	ahead    time.Duration
	warnings []string
}

// New makes an empty channel with four bins.
func New(t testing.TB, configure ...func(*publish.InitOptions)) *Channel {
	t.Helper()
	c := &Channel{t: t, Dir: filepath.Join(t.TempDir(), "repo")}
	wanted := publish.InitOptions{Config: config.Default(c.Dir), Bins: 4}
	for _, change := range configure {
		change(&wanted)
	}
	_, err := publish.Init(t.Context(), wanted, c.Options())
	c.check(err)
	c.Public = wanted.Config.Path(wanted.Config.Store)
	c.Root, err = os.ReadFile(wanted.Config.RootFile())
	c.check(err)
	c.Publisher = c.Open(nil)
	return c
}

func (c *Channel) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// Options gives a publisher the channel's clock, and collects its warnings.
func (c *Channel) Options() txn.Options {
	return txn.Options{Actor: "test", Now: c.Now, Warn: func(message string) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.warnings = append(c.warnings, message)
	}}
}

// Open returns another publisher, which uses the given store unless that is nil.
func (c *Channel) Open(tree store.Store) *txn.Publisher {
	c.t.Helper()
	options := c.Options()
	options.Store = tree
	p, err := txn.Open(c.t.Context(), c.Dir, options)
	c.check(err)
	c.t.Cleanup(func() { c.check(p.Close()) })
	return p
}

// Now is the real time plus all that Advance has added.
func (c *Channel) Now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Now().Add(c.ahead)
}

// Advance moves the clock.
func (c *Channel) Advance(by time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ahead += by
}

// Warnings returns what its publishers have warned of.
func (c *Channel) Warnings() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.warnings)
}

// Add publishes records.
func (c *Channel) Add(records ...Record) release.Report {
	c.t.Helper()
	report, err := release.Publish(c.t.Context(), c.Publisher, Read(c.t, Folder(c.t, records...)), release.AddOptions{})
	c.check(err)
	return report
}

// Folder writes records as a channel folder of repodata.json files.
func Folder(t testing.TB, records ...Record) string {
	t.Helper()
	dir := t.TempDir()
	bySubdir := map[string]map[string]Record{}
	for _, record := range records {
		if bySubdir[record.Subdir] == nil {
			bySubdir[record.Subdir] = map[string]Record{}
		}
		bySubdir[record.Subdir][record.FileName] = record
	}
	for subdir, files := range bySubdir {
		data, err := json.Marshal(map[string]map[string]Record{"packages.conda": files})
		if err == nil {
			err = os.Mkdir(filepath.Join(dir, subdir), 0o755)
		}
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, subdir, "repodata.json"), data, 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// Read reads inputs as the publish command does.
func Read(t testing.TB, inputs ...string) *ingest.Batch {
	t.Helper()
	batch, err := ingest.Read(t.Context(), inputs, ingest.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = batch.Close() })
	return batch
}
