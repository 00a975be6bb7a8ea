package mirror

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// workers limits the packages in hand, and so the requests to upstream and to a bucket.
const workers = 64

// destination is the copy. Nothing in it is believed before it is checked.
type destination struct {
	store.Store
	// files is what the store listed before the run asked upstream anything.
	files   map[string]store.Entry
	checked *checkedFiles
	state   state

	mu sync.Mutex
	// live is the files that the channel's current state needs.
	live map[string]bool
	// bundles holds the hashes that a repo's bundle may have: as found, and as written.
	bundles map[layout.Repo][][32]byte
	written map[string]bool
}

func openDestination(ctx context.Context, channel *channel.Channel, options Options) (*destination, error) {
	d := &destination{Store: options.Dest, files: map[string]store.Entry{}, checked: newCheckedFiles(channel, options.Full),
		live: map[string]bool{}, bundles: map[layout.Repo][][32]byte{}, written: map[string]bool{}}
	err := d.List(ctx, "", func(entry store.Entry) error {
		d.files[entry.Path] = entry
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("list the destination: %w", err)
	}
	return d, d.identify(ctx, channel.ID())
}

// withFile passes a file of the copy to use, unless it is absent.
func (d *destination) withFile(ctx context.Context, path string, use func(io.Reader) error) error {
	file, err := d.Open(ctx, path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err == nil {
		defer file.Close()
		err = use(file)
	}
	if err != nil {
		return fmt.Errorf("read %s in the destination: %w", path, err)
	}
	return nil
}

// read returns nil for a file that is absent, and the start of one that is too long.
func (d *destination) read(ctx context.Context, path string, limit int64) (data []byte, _ error) {
	err := d.withFile(ctx, path, func(file io.Reader) (err error) {
		data, err = io.ReadAll(io.LimitReader(file, limit+1))
		return err
	})
	if err != nil {
		return nil, err
	}
	return data, nil
}

func (d *destination) has(path string) bool {
	_, listed := d.files[path]
	return listed
}

// markLive keeps a file from being collected, and reports whether it was not marked before.
func (d *destination) markLive(path string) (first bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	first, d.live[path] = !d.live[path], true
	return first
}

// holds reports whether the copy has a file with this hash.
func (d *destination) holds(ctx context.Context, path string, sum [32]byte) (same bool, _ error) {
	entry, listed := d.files[path]
	if !listed || d.checked.vouches(entry, sum) {
		return listed, nil
	}
	err := d.withFile(ctx, path, func(file io.Reader) error {
		found, _, err := digest.Of(file)
		if same = err == nil && found == sum; same {
			d.checked.add(entry, sum)
		}
		return err
	})
	return same, err
}

// need adds verified bytes to a phase, unless the copy has them.
func (d *destination) need(ctx context.Context, phase *[]store.File, path string, data []byte) error {
	d.markLive(path)
	present, err := d.holds(ctx, path, sha256.Sum256(data))
	if !present {
		*phase = append(*phase, store.File{Path: path, Data: data, Replace: d.has(path) || !layout.Immutable(path)})
	}
	return err
}

// allowBundle allows a repo's bundle to be this file, or absent if it is nil.
func (d *destination) allowBundle(repo layout.Repo, file []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bundles[repo] = append(d.bundles[repo], sha256.Sum256(file))
}

// write replaces nothing once another run has changed one of the repos. A repo's
// bundle is the first of its files to be replaced, so it stands for them all.
func (d *destination) write(ctx context.Context, phases [][]store.File, repos ...layout.Repo) error {
	err := d.Write(ctx, phases, func(ctx context.Context) error { return d.checkUnchanged(ctx, repos) })
	if errors.Is(err, store.ErrConflict) {
		return errors.Join(errOvertaken, err)
	} else if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, file := range slices.Concat(phases...) {
		d.written[file.Path] = true
	}
	return nil
}

func (d *destination) checkUnchanged(ctx context.Context, repos []layout.Repo) error {
	return parallel.Each(ctx, workers, repos, func(ctx context.Context, _ int, repo layout.Repo) error {
		file, err := d.read(ctx, repo.Bundle(), bundle.MaxSize)
		d.mu.Lock()
		defer d.mu.Unlock()
		if err == nil && !slices.Contains(d.bundles[repo], sha256.Sum256(file)) {
			return errOvertaken
		}
		return err
	})
}
