package pages

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const (
	// viewAge is how long a view lasts, whose clock stands still.
	viewAge = time.Minute
	// readers is how many files one page reads at a time.
	readers = 8
)

// tree reads a store, verified. It keeps what takes longer to read in a larger channel, while that is current.
type tree struct {
	settings config.Config
	store    store.Store

	viewMu sync.Mutex
	last   *channel.View

	namesMu sync.Mutex
	digests []string
	listed  []listing
}

// view returns the current top-level repo.
func (t *tree) view(ctx context.Context) (*channel.View, error) {
	t.viewMu.Lock()
	defer t.viewMu.Unlock()
	if t.last != nil && time.Since(t.last.Now) < viewAge && t.holds(ctx, layout.Top.Bundle(), t.last.Top.Bundle) {
		return t.last, nil
	}
	// Each view starts afresh from the root, which a revocation may have replaced.
	files, err := transport.New(transport.Options{Folder: t.store.Open})
	if err != nil {
		return nil, err
	}
	options := channel.Options{Location: "/", Transport: files}
	if options.Root, err = t.root(ctx, options); err != nil {
		return nil, err
	}
	opened, err := channel.Open(options)
	if err == nil {
		t.last, err = opened.Refresh(ctx, channel.Plan{})
	}
	return t.last, err
}

func (t *tree) holds(ctx context.Context, path string, content []byte) bool {
	file, err := t.store.Open(ctx, path)
	if err != nil {
		return false
	}
	defer file.Close()
	stored, err := io.ReadAll(io.LimitReader(file, int64(len(content))+1))
	return err == nil && bytes.Equal(stored, content)
}

// root is the repo's root.json. A host that was given only the settings has to take the tree's word.
func (t *tree) root(ctx context.Context, options channel.Options) ([]byte, error) {
	root, err := text.ReadFile(t.settings.RootFile(), trust.MaxRootSize)
	if !errors.Is(err, fs.ErrNotExist) {
		return root, err
	}
	sites, err := options.Transport.Mirrors(options.Location, "")
	if err != nil {
		return nil, err
	}
	return channel.NewestRoot(ctx, sites)
}

// listing is a package that the indexes name.
type listing struct {
	Name    string
	Subdirs []string
}

// names returns every package that has a shard, in order. The caller must not change them.
func (t *tree) names(ctx context.Context, catalog *channel.Catalog) ([]listing, error) {
	var subdirs, digests []string
	for _, subdir := range catalog.Repo.View.Description.Subdirs {
		// A new subdir is described a moment before the catalog has its index.
		if signed, err := catalog.Signed(subdir); err == nil {
			subdirs, digests = append(subdirs, subdir), append(digests, signed.Digest)
		}
	}
	t.namesMu.Lock()
	defer t.namesMu.Unlock()
	if slices.Equal(digests, t.digests) {
		return t.listed, nil
	}
	indexes, err := parallel.Map(ctx, readers, subdirs, func(ctx context.Context, subdir string) (shard.Index, error) {
		return catalog.Index(ctx, subdir, nil)
	})
	if err != nil {
		return nil, err
	}
	byName := map[string][]string{}
	for i, index := range indexes {
		for _, entry := range index.Shards {
			byName[entry.Name] = append(byName[entry.Name], subdirs[i])
		}
	}
	t.digests, t.listed = digests, make([]listing, 0, len(byName))
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		t.listed = append(t.listed, listing{name, byName[name]})
	}
	return t.listed, nil
}
