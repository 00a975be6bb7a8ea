package publish

import (
	"context"
	"crypto/rand"
	"io"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// Receive durably keeps an upload, where every host of the channel can reach it.
func (p *Publisher) Receive(ctx context.Context, content io.Reader) (spooled string, err error) {
	spooled = rand.Text()
	if err := p.spool.receive(ctx, spooled, content); err != nil {
		p.Discard(ctx, spooled)
		return "", err
	}
	return spooled, nil
}

// ReceiveArchives is Receive for local files, which must have their hashes.
func (p *Publisher) ReceiveArchives(ctx context.Context, archives []ingest.Archive) (spooled []string, err error) {
	return p.spool.put(ctx, archives)
}

// Received makes an upload a local file, until release is called.
func (p *Publisher) Received(ctx context.Context, spooled string) (path string, release func(), err error) {
	local, release, err := p.spool.fetch(ctx, []string{spooled})
	if err != nil {
		return "", nil, err
	}
	return local(spooled), release, nil
}

// HasReceived is false only if an upload is known to be gone.
func (p *Publisher) HasReceived(ctx context.Context, spooled string) bool {
	found, err := p.spool.has(ctx, spooled)
	return found || err != nil
}

// Discard drops uploads. What it cannot drop now, gc does later.
func (p *Publisher) Discard(ctx context.Context, spooled ...string) {
	_ = p.spool.drop(context.WithoutCancel(ctx), spooled)
}

// Effect is what adding a package's records would do today.
type Effect struct {
	// Any is also set if they would be refused.
	Any bool
	// Archives are those that the tree needs.
	Archives []ingest.Archive
}

// Effects rehearses an Edit of subdir for each of the packages, which have different names.
func (p *Publisher) Effects(ctx context.Context, subdir string, packages []ingest.Package, options AddOptions) (map[string]Effect, error) {
	changes := make([]change, len(packages))
	for i, pkg := range packages {
		changes[i] = addition{Package: pkg, replace: options.Replace, sync: map[string]bool{subdir: options.Sync}}
	}
	s, err := p.reader(ctx)
	if err != nil {
		return nil, err
	}
	drafted, err := s.draft(ctx, changes, nil)
	if err != nil {
		return nil, err
	}
	effects := map[string]Effect{}
	for _, d := range drafted.all {
		effects[d.name] = Effect{len(d.edits)+len(d.archives) > 0, slices.Collect(maps.Values(d.archives))}
	}
	for i, err := range drafted.errs {
		if err != nil && !IsRefusal(err) {
			return nil, err
		} else if err != nil {
			effects[packages[i].Name] = Effect{true, packages[i].Archives}
		}
	}
	return effects, nil
}

// NamesIn lists the packages that have a shard in a subdir, and that no owner signs.
func (p *Publisher) NamesIn(ctx context.Context, subdir string) (names []string, err error) {
	err = p.ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		if name, ok := row.Path.PackageName(); ok && !row.Owned && !row.Shard(subdir).File.IsZero() {
			names = append(names, name)
		}
		return nil
	})
	return names, err
}
