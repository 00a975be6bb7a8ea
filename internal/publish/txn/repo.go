package publish

import (
	"context"
	"fmt"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// repo is a ledger row opened for signing. Sign through the embedded Repo,
// change row's other members as needed, and hand it to step.save.
type repo struct {
	subrepo.Repo
	// row.Roots has every root with its Data, also those before the anchor.
	row ledger.Repo
	// saved and savedSecrets are the state that the ledger has.
	saved        subrepo.Repo
	savedSecrets ledger.Secrets
	// movesAnchor makes the newest root the anchor. If the root before it
	// has not signed it, unchained must be set too.
	movesAnchor, unchained bool
}

func (r *repo) top() *toplevel.Repo { return (*toplevel.Repo)(&r.Repo) }

func (r *repo) isNew() bool { return len(r.saved.Roots) == 0 }

func (s *step) newRepo(path layout.Repo) *repo {
	return &repo{Repo: subrepo.Repo{Name: path.Name(s.channel.ID)}, row: ledger.Repo{Path: path, Secrets: s.channel.Secrets}}
}

func (s *step) loadRepo(ctx context.Context, path layout.Repo) (*repo, error) {
	rows, err := s.ledger.Repos(ctx, path)
	if err != nil {
		return nil, err
	}
	if rows[path] == nil {
		return nil, fmt.Errorf("the ledger has no entry for %s", path)
	}
	return s.unpack(rows[path])
}

func roleOf(stamp ledger.Stamp, data []byte) subrepo.Role {
	return subrepo.Role{Version: stamp.Version, Expires: stamp.Time(), Data: data}
}

func stampOf(role subrepo.Role) ledger.Stamp {
	return ledger.Stamp{Version: role.Version, Expires: role.Expires.Unix()}
}

func (s *step) unpack(row *ledger.Repo) (*repo, error) {
	b, err := bundle.Decode(row.Bundle, bundle.MaxSize)
	if err != nil {
		return nil, fmt.Errorf("the ledger's entry for %s is damaged: %w", row.Path, err)
	}
	r := &repo{row: *row, Repo: subrepo.Repo{
		Name:    row.Path.Name(s.channel.ID),
		Targets: roleOf(row.Targets, b.Targets), Snapshot: roleOf(row.Snapshot, b.Snapshot), Timestamp: roleOf(row.Timestamp, b.Timestamp),
	}}
	r.row.Roots = slices.Clone(row.Roots)
	for i := range r.row.Roots {
		root := &r.row.Roots[i]
		if root.Data == nil {
			if len(b.Roots) == 0 {
				return nil, fmt.Errorf("the ledger's entry for %s lacks root %d", row.Path, root.Version)
			}
			root.Data, b.Roots = b.Roots[0], b.Roots[1:]
		}
		if root.Anchor {
			r.Roots = nil
		}
		r.Roots = append(r.Roots, roleOf(root.Stamp, root.Data))
	}
	r.saved, r.savedSecrets = r.Repo, row.Secrets
	return r, nil
}

// save commits a repo's new roles, and owes the store their files.
func (s *step) save(r *repo) {
	path := r.row.Path
	bundleStage := stageTimestamps
	if s.saveRoots(r) {
		bundleStage = stageBundles
	}
	if r.unchained {
		bundleStage = stageIndexes // it verifies only under the new anchor, so that goes first
	}
	s.saveRole(path, stageRoles, metadata.TARGETS, r.saved.Targets, r.Targets)
	s.saveRole(path, stageSnapshots, metadata.SNAPSHOT, r.saved.Snapshot, r.Snapshot)
	if r.Timestamp.Version != r.saved.Timestamp.Version {
		s.write(stageTimestamps, path.Timestamp(), r.Timestamp.Data)
	}
	row := s.pack(r)
	s.write(bundleStage, path.Bundle(), row.Bundle)
	s.record(func(c *ledger.Commit) { c.Repos = append(c.Repos, row) })
}

func (s *step) saveRole(path layout.Repo, at stage, name string, old, role subrepo.Role) {
	if role.Version == old.Version {
		return
	}
	s.write(at, path.Role(name, role.Version), role.Data)
	if old.Data != nil {
		s.retire(path, path.Role(name, old.Version))
	}
}

// saveRoots reports whether a root follows an earlier one.
func (s *step) saveRoots(r *repo) (followed bool) {
	path := r.row.Path
	for _, role := range r.Roots[len(r.saved.Roots):] {
		first, newest := len(r.row.Roots) == 0, role.Version == r.Root().Version
		root := ledger.Root{Stamp: stampOf(role), Data: role.Data, Unchained: newest && r.unchained}
		r.row.Roots = append(r.row.Roots, root)
		followed = followed || !first
		if first {
			s.write(stageRoles, path.Role(metadata.ROOT, root.Version), root.Data)
		} else if !root.Unchained {
			s.write(stageRoots, path.Role(metadata.ROOT, root.Version), root.Data)
		}
	}
	if newest := &r.row.Roots[len(r.row.Roots)-1]; path != layout.Top && (r.isNew() || r.movesAnchor) && !newest.Anchor {
		newest.Anchor, r.Roots = true, r.Roots[len(r.Roots)-1:]
		anchor := ledger.BlobOf(newest.Data)
		s.write(stageContent, path.Anchor(anchor.SHA256), newest.Data)
		s.leave(ledger.SignAnchors, ledger.Item{Name: string(path), File: anchor})
	}
	return followed
}

// pack returns the row for a repo whose row.Roots is complete.
func (s *step) pack(r *repo) *ledger.Repo {
	row := r.row
	row.Targets, row.Snapshot, row.Timestamp = stampOf(r.Targets), stampOf(r.Snapshot), stampOf(r.Timestamp)
	row.Due = s.firstDue(r)
	if row.Path == layout.Top {
		row.Bundle = r.top().Bundle()
	} else {
		row.Bundle = r.Bundle()
	}
	row.Roots = slices.Clone(row.Roots)
	anchor := len(row.Roots) - len(r.Roots)
	for i := anchor; i < len(row.Roots); i++ {
		if i >= len(row.Roots)-bundle.RecentRoots || i == anchor && row.Path != layout.Top {
			row.Roots[i].Data = nil
		}
	}
	return &row
}
