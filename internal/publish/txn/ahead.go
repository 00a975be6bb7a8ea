package txn

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
)

// CheckPendingNotAhead is for callers that go on to finish pending writes by overruling.
func (tx *Tx) CheckPendingNotAhead(ctx context.Context) error {
	pending, err := tx.Ledger.Pending(ctx, tx.Channel.Revision)
	if err != nil {
		return err
	}
	return tx.CheckTree(ctx, reposWrittenBy(pending)...)
}

// ErrTreeAhead means that the store holds signed work that the ledger lacks.
var ErrTreeAhead = errors.New("the tree is ahead of the ledger")

// TreeAheadError is an ErrTreeAhead that says what to do.
func TreeAheadError(evidence string) error {
	return fault.Verification.Errorf("refusing to sign, because %w: %s\n"+
		"If the ledger is outdated, as after a restore, run 'tufshard recover'.\n"+
		"If not, someone else has signed with this channel's keys: treat them as stolen, and run 'tufshard key rotate ROLE --revoke'", ErrTreeAhead, evidence)
}

// UnrecoveredError says what to do about packages that recover has left out.
func UnrecoveredError(names ...string) error {
	return fault.Verification.Errorf("%s could not be recovered with the rest; copy the files back from a mirror and run 'tufshard recover' again, "+
		"or give up the records with 'tufshard recover --restart NAME'", text.Few(names))
}

// CheckTree looks at the given repos, and at the two that would show an
// outdated ledger whatever this transaction touches.
func (tx *Tx) CheckTree(ctx context.Context, paths ...layout.Repo) error {
	for _, role := range keyring.Roles {
		if id := *tx.Channel.Secrets.Of(role); tx.Mode != Overruling && tx.Secrets.IsRevoked(id) {
			return fault.Verification.Errorf("refusing to sign: the ledger's %s secret %s has been revoked since, so the ledger is outdated; "+
				"run 'tufshard recover', or if the tree may hold a thief's work 'tufshard key rotate %[1]s --revoke'", role, id)
		}
	}
	paths = append([]layout.Repo{layout.Top, layout.Catalog}, paths...)
	return tx.EachRepo(ctx, paths, func(path layout.Repo, row *ledger.Repo) error { return tx.CheckNotAhead(ctx, path, row) })
}

// UnlessOvertaken turns an error into ledger.ErrStale if the ledger has moved on,
// since what looked like a fault may only be another publisher's newer work.
func (tx *Tx) UnlessOvertaken(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	if current, readErr := tx.currentChannel(ctx); readErr != nil && errors.Is(err, ErrTreeAhead) {
		return readErr // so nothing shows that the tree is ahead
	} else if readErr == nil && current.Revision != tx.Channel.Revision {
		return ledger.ErrStale
	}
	return err
}

// CheckNotAhead fails if the store holds signed work on a repo that the ledger
// does not know. What anyone could have written without a key is mere damage:
// it passes, and is overwritten. row is nil for a new repo.
func (tx *Tx) CheckNotAhead(ctx context.Context, path layout.Repo, row *ledger.Repo) error {
	if tx.Mode == Overruling {
		return nil
	}
	if name, _ := path.PackageName(); tx.Channel.Unrecovered[name] != nil {
		return UnrecoveredError(name)
	}
	data, err := tx.Tree.ReadStored(ctx, path.Timestamp(), MaxRoleSize)
	if err != nil {
		return err
	}
	found := timestampOf(data, path.Name(tx.Channel.ID))
	if row != nil && (found == nil || found.Version <= row.Timestamp.Version) {
		if err := tx.checkNoNewerTargets(ctx, row); err != nil {
			return err
		}
	}
	if found == nil {
		return nil
	}
	if row == nil {
		if tx.isSurelyForeign(ctx, found) {
			return nil
		}
		return TreeAheadError(fmt.Sprintf("%s is version %d, and the ledger has no such repo", path.Timestamp(), found.Version))
	}
	known, err := tx.Unpack(row)
	if err != nil || found.Version < row.Timestamp.Version || bytes.Equal(data, known.Timestamp.Data) {
		return err
	}
	root, err := role.Decode[role.Root](known.Root().Data)
	if err != nil {
		return err
	}
	if found.Verify(role.AuthorityOf(root.Signed, metadata.TIMESTAMP)) == nil {
		return TreeAheadError(fmt.Sprintf("%s is a version %d that the ledger, at %d, has not signed", path.Timestamp(), found.Version, row.Timestamp.Version))
	}
	return tx.CheckNoNewerRoot(ctx, row)
}

// checkNoNewerTargets looks past the timestamp, which anyone can put back.
func (tx *Tx) checkNoNewerTargets(ctx context.Context, row *ledger.Repo) error {
	next := row.Path.Role(metadata.TARGETS, row.Targets.Version+1)
	data, err := tx.Tree.ReadStored(ctx, next, trust.MaxRoleSize)
	if err != nil || data == nil {
		return err
	}
	root, err := tx.newestRoot(row)
	if err != nil {
		return err
	}
	if found, err := role.Decode[role.Targets](data); err == nil && found.Repo == root.Repo && found.Version > row.Targets.Version &&
		found.Verify(role.AuthorityOf(root.Signed, metadata.TARGETS)) == nil {
		return TreeAheadError(next + " is a version that the ledger has not signed")
	}
	return nil
}

// isSurelyForeign reports whether a timestamp is known to lack the channel's signature.
func (tx *Tx) isSurelyForeign(ctx context.Context, timestamp *role.Role[role.Timestamp]) bool {
	secret, err := tx.Secrets.Secret(ctx, keys.Freshness, tx.Channel.Secrets.Freshness)
	return err == nil && timestamp.Verify(strict.Only(secret.Derive(keys.Freshness, timestamp.Repo).Public())) != nil
}

// CheckNoNewerRoot fails if the store holds a valid root that the ledger lacks.
func (tx *Tx) CheckNoNewerRoot(ctx context.Context, row *ledger.Repo) error {
	next := row.Path.Role(metadata.ROOT, row.Root().Version+1)
	data, err := tx.Tree.ReadStored(ctx, next, MaxRoleSize)
	if err != nil || data == nil {
		return err
	}
	root, err := tx.newestRoot(row)
	if err != nil {
		return err
	}
	if found, err := role.Decode[role.Root](data); err == nil && found.Version > root.Version && found.Verify(role.AuthorityOf(root.Signed, metadata.ROOT)) == nil {
		return TreeAheadError(next + " is a root that the ledger has not signed")
	}
	return nil
}

func (tx *Tx) newestRoot(row *ledger.Repo) (*role.Role[role.Root], error) {
	r, err := tx.Unpack(row)
	if err != nil {
		return nil, err
	}
	return role.Decode[role.Root](r.Root().Data)
}

// timestampOf returns nil unless data claims to be a timestamp of the named repo.
func timestampOf(data []byte, repo string) *role.Role[role.Timestamp] {
	if found, err := role.Decode[role.Timestamp](data); err == nil && found.Repo == repo {
		return found
	}
	return nil
}
