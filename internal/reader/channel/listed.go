package channel

import (
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// ListedShard is Shard for an entry of a verified index, which gives a hash and no length.
func (v *View) ListedShard(ctx context.Context, subdir string, entry shard.Entry) (records shard.Shard, file []byte, err error) {
	path := layout.Shard(subdir, entry.SHA256)
	file = v.channel.content.Content(entry.SHA256)
	cached := file != nil
	switch {
	case cached:
	case v.channel.options.Offline:
		err = fmt.Errorf("%s: %w", path, errOffline)
	default:
		file, err = v.channel.sites.Get(ctx, transport.Request{Path: path, Limit: maxPackageTarget}, func(file []byte) error {
			if sum := sha256.Sum256(file); sum != entry.SHA256 {
				return fault.Verification.Errorf("%s refused: its sha256 is %x", path, sum)
			}
			return nil
		})
	}
	if err == nil {
		records, err = DecodeShard(entry.Name, subdir, file)
	}
	if err != nil {
		return shard.Shard{}, nil, fmt.Errorf("package %s: %w", entry.Name, err)
	}
	if !cached {
		v.channel.content.Keep(entry.SHA256, file)
	}
	return records, file, nil
}

// CheckRequiredOwned is Options.RequireOwned for a reader of the catalog, who
// may never open those packages' sub-repos.
func (v *View) CheckRequiredOwned() error {
	for _, name := range v.channel.options.RequireOwned {
		if !v.IsOwned(name) {
			return fault.Verification.Errorf("package %s must be owned, but the offline key of %s does not sign its anchor", name, v.channel.URL())
		}
	}
	return nil
}

// Concurrency is how many requests may be in flight.
func (v *View) Concurrency() int { return v.channel.options.Transport.Concurrency() }

// Notify passes a message to Options.Notify.
func (v *View) Notify(format string, args ...any) { v.channel.notify(fmt.Sprintf(format, args...)) }

// Offline is Options.Offline.
func (c *Channel) Offline() bool { return c.options.Offline }

// SearchIndex is the place of a subdir's search index in the cache.
func (c *Channel) SearchIndex(subdir string, schema int) cache.SearchIndex {
	return c.state.SearchIndex(subdir, schema)
}
