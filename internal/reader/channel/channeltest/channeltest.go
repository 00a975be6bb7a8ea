// Package channeltest serves a real channel on loopback, and signs into it what
// an honest publisher never would.
package channeltest

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Must turns an error into a panic, which fails the test.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Channel is a served channel with one client's cache.
type Channel struct {
	*publishtest.Channel
	// Options are for the next Connect.
	Options channel.Options
	// MaxAge, if set before a request, lets the client keep the answer for an hour.
	MaxAge bool

	t        testing.TB
	mu       sync.Mutex
	requests []string
	notes    []string
}

// New publishes the records.
func New(t testing.TB, records ...publishtest.Record) *Channel {
	c := &Channel{Channel: publishtest.New(t), t: t}
	if len(records) > 0 {
		c.Add(records...)
	}
	server := httptest.NewServer(http.HandlerFunc(c.serve))
	t.Cleanup(server.Close)
	c.Options = channel.Options{Location: server.URL, Root: c.Root, CacheDir: t.TempDir(), Now: c.Now,
		Notify: func(message string) { c.log(&c.notes, message) }}
	return c
}

func (c *Channel) serve(w http.ResponseWriter, r *http.Request) {
	c.log(&c.requests, r.URL.Path[1:])
	file, err := os.ReadFile(c.File(r.URL.Path))
	if err != nil {
		http.NotFound(w, r)
		return
	}
	if c.MaxAge {
		w.Header().Set("Cache-Control", "max-age=3600")
	}
	_, _ = w.Write(file)
}

func (c *Channel) log(lines *[]string, line string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*lines = append(*lines, line)
}

// Connect opens the channel as a new process would, and clears Requests and Notes.
func (c *Channel) Connect() *channel.Channel {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests, c.notes = nil, nil
	channel := Must(channel.Open(c.Options))
	c.t.Cleanup(func() { _ = channel.Close() })
	return channel
}

// Requests returns the requested paths that hold part.
func (c *Channel) Requests(part string) (paths []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, path := range c.requests {
		if strings.Contains(path, part) {
			paths = append(paths, path)
		}
	}
	return paths
}

// Notes returns the client's messages.
func (c *Channel) Notes() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Join(c.notes, "\n")
}

// File is where a published path is on disk.
func (c *Channel) File(path string) string { return filepath.Join(c.Public, filepath.FromSlash(path)) }

// Read returns a published file.
func (c *Channel) Read(path string) []byte { return Must(os.ReadFile(c.File(path))) }

// Write replaces a published file.
func (c *Channel) Write(path string, data []byte) {
	_ = os.Remove(c.File(path)) // it may be a link to another
	Must(0, os.WriteFile(c.File(path), data, 0o644))
}

// Index returns the index that stock clients see.
func (c *Channel) Index(subdir string) shard.Index {
	return Must(shard.DecodeIndex(c.Read(layout.Index(subdir))))
}

// Claim lists a package's anchor in the offline-signed targets. The publisher
// does not know of it, and must not change the top level afterwards.
func (c *Channel) Claim(name string) {
	repo := layout.Package(name)
	anchor := c.Read(repo.Role(metadata.ROOT, 1))
	keyFile := Must(filepath.Glob(filepath.Join(c.Dir, "keys", "offline", "targets*.key")))[0]
	c.resign(layout.Top, Must(keys.ParsePrivateKey(Must(os.ReadFile(keyFile)), nil)),
		role.NewTarget(repo.AnchorTarget(), int64(len(anchor)), sha256.Sum256(anchor), nil))
}

// SignIndex puts an index in the catalog, as the holder of the online keys could.
func (c *Channel) SignIndex(subdir string, index shard.Index) {
	digest := sha256.Sum256(index.Marshal())
	c.SignInCatalog(layout.Index(subdir), index,
		Must(role.EncodeCustom(role.IndexCustom{CreatedAt: index.Info.CreatedAt, Digest: hex.EncodeToString(digest[:])})))
}

// SignInCatalog is SignIndex for any target. The publisher must not run afterwards.
func (c *Channel) SignInCatalog(target string, index shard.Index, custom []byte) {
	file := zst.Compress(index.Marshal())
	sum := sha256.Sum256(file)
	c.Write(layout.Hashed(target, sum), file)
	c.resign(layout.Catalog, c.onlineKey(keys.Content, layout.Catalog), role.NewTarget(target, int64(len(file)), sum, custom))
}

func (c *Channel) onlineKey(role keys.Role, repo layout.Repo) *keys.Signer {
	secret := Must(keyring.NewOnline(c.Config).All(c.t.Context(), role))[0]
	return secret.Derive(role, repo.Name(c.Connect().ID()))
}

// resign adds a target to a repo's bundle.
func (c *Channel) resign(repo layout.Repo, signer *keys.Signer, target *metadata.TargetFiles) {
	b, freshness := Must(bundle.Decode(c.Read(repo.Bundle()), bundle.MaxSize)), c.onlineKey(keys.Freshness, repo)
	targets := Must(role.Decode[role.Targets](b.Targets)).Signed
	snapshot := Must(role.Decode[role.Snapshot](b.Snapshot)).Signed
	timestamp := Must(role.Decode[role.Timestamp](b.Timestamp)).Signed
	targets.Version++
	snapshot.Version++
	timestamp.Version++
	targets.Targets[target.Path] = target
	b.Targets = Must(role.Sign(targets, signer))
	snapshot.Meta["targets.json"] = role.Pin(targets.Version, b.Targets)
	b.Snapshot = Must(role.Sign(snapshot, freshness))
	timestamp.Meta["snapshot.json"] = role.Pin(snapshot.Version, b.Snapshot)
	b.Timestamp = Must(role.Sign(timestamp, freshness))
	c.Write(repo.Bundle(), b.Encode())
}
