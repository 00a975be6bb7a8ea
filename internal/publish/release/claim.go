package release

import (
	"context"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/admit"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

// claimed is the change that publishes a new owner's first release.
type claimed struct{ submitted }

// Claim publishes the first releases of new owners. It takes their archives
// from submissions, which is nil where the caller no longer has those.
func Claim(ctx context.Context, tx *txn.Tx, claims []*owner.Roles, submissions []*owner.Submission) error {
	changes := make([]change, len(claims))
	for i, claim := range claims {
		submission := &owner.Submission{Roles: claim}
		if submissions != nil {
			submission.Archives = submissions[i].Archives
		}
		changes[i] = claimed{submitted{Submission: submission}}
	}
	_, err := (&command{action: "claim"}).applyAll(ctx, tx, changes)
	return err
}

func (u claimed) apply(ctx context.Context, d *draft) error {
	r, err := d.open()
	if err != nil {
		return err
	}
	if !r.Row.Owned && u.Base != r.Targets.Version {
		return admit.OutdatedClaim(u.Roles)
	}
	if d.Mode == txn.Rehearsal { // otherwise the first half of the transfer has done it
		for key, name := range d.odd {
			if name != d.name && layout.Namesake(key.FileName) == d.name {
				return fault.Input.Errorf("%s/%s of the package %s is named after %s, and clients would refuse it once that is owned; remove it first", key.Subdir, key.FileName, name, d.name)
			}
		}
		if err := admit.CrossBridge(r, u.Roles); err != nil {
			return err
		}
	}
	r.Row.Owned, r.MovesAnchor, r.Row.AnchorFreshness = true, true, ""
	r.Row.Secrets.Registrar, r.Row.Secrets.Content = "", ""
	return u.applyTo(ctx, d, r)
}
