package txn

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// Repo is a ledger row opened for signing. Sign through the embedded Repo,
// change Row's other members as needed, and end with Save.
type Repo struct {
	subrepo.Repo
	// Row.Roots has every root with its Data, also those before the anchor.
	Row ledger.Repo
	// Saved and savedSecrets are the state that the ledger has.
	Saved        subrepo.Repo
	savedSecrets ledger.Secrets
	// MovesAnchor makes the newest root the anchor. If the root before it
	// has not signed it, Unchained must be set too.
	MovesAnchor, Unchained bool

	tx *Tx
	// derived spares deriving a key twice. It is by role and secret.
	derived map[string][]*keys.Signer
}

// Top is the same repo as the top level, for signing bins and their delegation.
func (r *Repo) Top() *toplevel.Repo { return (*toplevel.Repo)(&r.Repo) }

// IsNew reports whether the ledger lacks the repo.
func (r *Repo) IsNew() bool { return len(r.Saved.Roots) == 0 }

// NewRepo begins a repo that the ledger lacks.
func (tx *Tx) NewRepo(path layout.Repo) *Repo {
	r := &Repo{tx: tx, Repo: subrepo.Repo{Name: path.Name(tx.Channel.ID)}, Row: ledger.Repo{Path: path, Secrets: tx.Channel.Secrets}}
	if floor := tx.Channel.Floor; floor > 0 {
		r.Row.Floors = map[string]int64{metadata.ROOT: floor, metadata.TARGETS: floor, metadata.SNAPSHOT: floor, metadata.TIMESTAMP: floor}
	}
	return r
}

// LoadRepo opens a repo that the ledger must have.
func (tx *Tx) LoadRepo(ctx context.Context, path layout.Repo) (*Repo, error) {
	rows, err := tx.Ledger.Repos(ctx, path)
	if err != nil {
		return nil, err
	}
	if rows[path] == nil {
		return nil, fmt.Errorf("the ledger has no entry for %s", path)
	}
	return tx.Unpack(rows[path])
}

// RoleOf joins a role's stamp and its file.
func RoleOf(stamp ledger.Stamp, data []byte) subrepo.Role {
	return subrepo.Role{Version: stamp.Version, Expires: stamp.Time(), Data: data}
}

// StampOf is what the ledger notes of a role.
func StampOf(role subrepo.Role) ledger.Stamp {
	return ledger.Stamp{Version: role.Version, Expires: role.Expires.Unix()}
}

// Unpack opens a row of the ledger.
func (tx *Tx) Unpack(row *ledger.Repo) (*Repo, error) {
	b, err := bundle.Decode(row.Bundle, bundle.MaxSize)
	if err != nil {
		return nil, fmt.Errorf("the ledger's entry for %s is damaged: %w", row.Path, err)
	}
	r := &Repo{tx: tx, Row: *row, Repo: subrepo.Repo{
		Name:    row.Path.Name(tx.Channel.ID),
		Targets: RoleOf(row.Targets, b.Targets), Snapshot: RoleOf(row.Snapshot, b.Snapshot), Timestamp: RoleOf(row.Timestamp, b.Timestamp),
	}}
	r.Row.Roots = slices.Clone(row.Roots)
	for i := range r.Row.Roots {
		root := &r.Row.Roots[i]
		if root.Data == nil {
			if len(b.Roots) == 0 {
				return nil, fmt.Errorf("the ledger's entry for %s lacks root %d", row.Path, root.Version)
			}
			root.Data, b.Roots = b.Roots[0], b.Roots[1:]
		}
		if root.Anchor {
			r.Roots = nil
		}
		r.Roots = append(r.Roots, RoleOf(root.Stamp, root.Data))
	}
	r.Saved, r.savedSecrets = r.Repo, row.Secrets
	return r, nil
}

// Save commits a repo's new roles, and owes the store their files.
func (r *Repo) Save() {
	path := r.Row.Path
	bundlePhase := PhaseTimestamps
	if r.saveRoots() {
		bundlePhase = PhaseBundles
	}
	if r.Unchained {
		bundlePhase = PhaseIndexes // it verifies only under the new anchor, so that goes first
	}
	r.saveRole(PhaseRoles, metadata.TARGETS, r.Saved.Targets, r.Targets)
	r.saveRole(PhaseSnapshots, metadata.SNAPSHOT, r.Saved.Snapshot, r.Snapshot)
	if r.Timestamp.Version != r.Saved.Timestamp.Version {
		r.tx.Write(PhaseTimestamps, path.Timestamp(), r.Timestamp.Data)
	}
	row := r.Pack()
	r.tx.Write(bundlePhase, path.Bundle(), row.Bundle)
	r.tx.Record(func(c *ledger.Commit) { c.Repos = append(c.Repos, row) })
}

func (r *Repo) saveRole(at Phase, name string, old, role subrepo.Role) {
	if role.Version == old.Version {
		return
	}
	r.tx.Write(at, r.Row.Path.Role(name, role.Version), role.Data)
	if old.Data != nil {
		r.tx.Retire(r.Row.Path, r.Row.Path.Role(name, old.Version))
	}
}

// saveRoots reports whether a root follows an earlier one.
func (r *Repo) saveRoots() (followed bool) {
	path := r.Row.Path
	for _, role := range r.Roots[len(r.Saved.Roots):] {
		first, newest := len(r.Row.Roots) == 0, role.Version == r.Root().Version
		root := ledger.Root{Stamp: StampOf(role), Data: role.Data, Unchained: newest && r.Unchained}
		r.Row.Roots = append(r.Row.Roots, root)
		followed = followed || !first
		if first {
			r.tx.Write(PhaseRoles, path.Role(metadata.ROOT, root.Version), root.Data)
		} else if !root.Unchained {
			r.tx.Write(PhaseRoots, path.Role(metadata.ROOT, root.Version), root.Data)
		}
	}
	if newest := &r.Row.Roots[len(r.Row.Roots)-1]; path != layout.Top && (r.IsNew() || r.MovesAnchor) && !newest.Anchor {
		newest.Anchor, r.Roots = true, r.Roots[len(r.Roots)-1:]
		r.tx.Write(PhaseContent, path.Anchor(ledger.BlobOf(newest.Data).SHA256), newest.Data)
		r.ListInBin()
	} else if followed && path != layout.Top && !r.Row.Owned {
		r.ListInBin()
	}
	return followed
}

// ListInBin has the repo's bin list its anchor, and vouch for its newest root so that new clients can start there.
func (r *Repo) ListInBin() {
	item := ledger.Item{Name: string(r.Row.Path), File: ledger.BlobOf(r.Roots[0].Data)}
	if len(r.Roots) > 1 && !r.Row.Owned {
		item.Newest = digest.Hex(r.Root().Data)
	}
	r.tx.Leave(ledger.SignAnchors, item)
}

// Pack returns the row for a repo whose Row.Roots is complete.
func (r *Repo) Pack() *ledger.Repo {
	row := r.Row
	row.Targets, row.Snapshot, row.Timestamp = StampOf(r.Targets), StampOf(r.Snapshot), StampOf(r.Timestamp)
	row.Due = r.firstDue()
	reached := map[string]int64{metadata.ROOT: r.Root().Version, metadata.TARGETS: r.Targets.Version, metadata.SNAPSHOT: r.Snapshot.Version, metadata.TIMESTAMP: r.Timestamp.Version}
	row.Floors = maps.Clone(row.Floors)
	maps.DeleteFunc(row.Floors, func(name string, floor int64) bool { return floor <= reached[name] })
	if row.Path == layout.Top {
		row.Bundle = r.Top().Bundle()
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

// IsAnchoredIn reports whether these targets list the repo's anchor.
func (r *Repo) IsAnchoredIn(owned map[string]subrepo.Target) bool {
	return owned[r.Row.Path.AnchorTarget()].SHA256 == ledger.BlobOf(r.Roots[0].Data).SHA256
}
