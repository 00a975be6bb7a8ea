package publish

import (
	"context"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Handover returns what an owner needs to take over a name, published or not,
// or to follow a rotation of the freshness secret. It changes nothing.
func (p *Publisher) Handover(ctx context.Context, name string) (h owner.Handover, err error) {
	if err := layout.CheckName(name); err != nil {
		return h, fault.Input.Wrap(err)
	}
	err = p.step(ctx, rehearsal, func(s *step) error {
		rows, err := s.packageRows(ctx, []string{name})
		if err != nil {
			return err
		}
		r, err := (&draft{step: s, name: name, row: rows[layout.Package(name)]}).open()
		if err == nil {
			h, err = s.handover(ctx, r)
		}
		return err
	})
	return h, err
}

func (s *step) handover(ctx context.Context, r *repo) (h owner.Handover, err error) {
	h = owner.Handover{Repo: r.Name, Owned: r.row.Owned, TargetsVersion: r.Targets.Version, Sources: map[string]shard.Shard{}}
	if h.Freshness, err = s.publicKey(ctx, keys.Freshness, s.channel.Secrets.Freshness, r); err != nil || r.isNew() {
		return h, err
	}
	root, err := strict.ReadRoot(r.Root().Data)
	h.Root = &root
	for _, entry := range r.row.Shards {
		if err == nil {
			h.Sources[entry.Subdir], err = s.patchedSource(ctx, entry)
		}
	}
	return h, err
}

// patchedSource makes today's patches part of the records, since none will apply
// again. What they remove becomes deprecated, so clients see no change.
func (s *step) patchedSource(ctx context.Context, entry ledger.Shard) (shard.Shard, error) {
	published, err := s.readShard(ctx, entry)
	if err != nil || entry.Source.IsZero() {
		return published, err
	}
	source, err := s.readSource(ctx, entry)
	for _, record := range source.Records {
		if _, hidden := slices.BinarySearch(published.Removed, record.FileName()); hidden {
			published.Records = append(published.Records, record)
		}
	}
	return published, err
}
