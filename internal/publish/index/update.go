package publish

import (
	"context"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// This file holds the phases of Finish, for a service that runs each at its own pace.

// IndexBatch brings the top-level repo, the catalog and the indexes up to all
// that is signed, and returns a revision that they cover. It calls halfway
// when the top-level repo is done.
func (p *Publisher) IndexBatch(ctx context.Context, halfway func()) (covered int64, err error) {
	err = p.exclusively(ctx, func() error {
		if err := p.applyPatches(ctx); err != nil {
			return err
		}
		for covered == 0 {
			if err := p.updateTop(ctx); err != nil {
				return err
			}
			halfway()
			err := p.step(ctx, normal, func(s *step) error {
				covered = 0
				// Another host may have signed a new name just now, and no index may list it before a bin does.
				anchors, err := s.ledger.Tasks(ctx, ledger.SignAnchors, 1)
				if err != nil || len(anchors) > 0 {
					return err
				}
				description, err := s.description()
				if err != nil || ledger.BlobOf(description) != s.channel.Description {
					return err
				}
				covered = s.channel.Revision
				return s.updateIndexes(ctx)
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return covered, err
}

// WriteHints writes the hints of the packages that were released or renewed.
func (p *Publisher) WriteHints(ctx context.Context) error {
	return p.exclusively(ctx, func() error { return p.updateHints(ctx) })
}

// WriteRepodata brings each repodata.json up to its index, and holds up nothing else.
func (p *Publisher) WriteRepodata(ctx context.Context) error { return p.updateRepodata(ctx) }

// CheckIndexes has the next IndexBatch and WriteRepodata make anew what is
// missing or altered, or with all, everything.
func (p *Publisher) CheckIndexes(ctx context.Context, all bool) error {
	return p.exclusively(ctx, func() error {
		return p.step(ctx, normal, func(s *step) error {
			for subdir, state := range s.channel.Subdirs {
				intact, err := s.indexesIntact(ctx, subdir, state)
				if err == nil {
					err = s.checkRepodata(ctx, subdir)
				}
				if err != nil {
					return err
				}
				if all || !intact {
					state.Stale = true
				}
			}
			return nil
		})
	})
}

func (s *step) indexesIntact(ctx context.Context, subdir string, state *ledger.Subdir) (bool, error) {
	for target, file := range indexFiles(subdir, state) {
		for _, path := range []string{target, layout.Hashed(target, file.SHA256)} {
			if _, err := s.readBlob(ctx, path, file); isDamage(err) {
				return false, nil
			} else if err != nil {
				return false, err
			}
		}
	}
	return true, nil
}

func (s *step) checkRepodata(ctx context.Context, subdir string) error {
	for _, path := range []string{layout.Repodata(subdir), layout.Compressed(layout.Repodata(subdir))} {
		if stored, err := s.exists(ctx, path); err != nil {
			return err
		} else if !stored && s.config.RepodataJSON {
			return s.ledger.RepodataLost(ctx, subdir)
		}
	}
	return nil
}

// IndexesStale reports whether IndexBatch has work that no task shows.
func (p *Publisher) IndexesStale(ctx context.Context) (bool, error) {
	channel, err := p.ledger.Channel(ctx)
	if err != nil {
		return false, err
	}
	for _, state := range channel.Subdirs {
		if state.Stale || state.Index.IsZero() {
			return true, nil
		}
	}
	return false, nil
}

// RepodataBehind reports whether some repodata.json lacks what was indexed by
// a time, or should be deleted.
func (p *Publisher) RepodataBehind(ctx context.Context, by time.Time) (bool, error) {
	channel, err := p.ledger.Channel(ctx)
	if err != nil {
		return false, err
	}
	for subdir, index := range channel.Subdirs {
		state, err := p.ledger.Repodata(ctx, subdir)
		behind := !state.Claimed.IsZero()
		if p.config.RepodataJSON {
			behind = !state.Written.Equal(index.CreatedAt) && state.Written.Before(by)
		}
		if err != nil || behind {
			return err == nil, err
		}
	}
	return false, nil
}
