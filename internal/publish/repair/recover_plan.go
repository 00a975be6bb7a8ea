package repair

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/auditfile"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// lostSecret stands for the ID of a secret that recover could not find.
const lostSecret = "(unknown)"

// recoveryPlan is the state that recover would adopt. Its transaction only reads.
type recoveryPlan struct {
	*txn.Tx
	known  map[layout.Repo]*ledger.Repo
	since  *auditfile.Audit // may be nil
	atHand map[keys.Role][]*keys.Secret
	// registrar is the ID of the secret that signs the bins.
	registrar string
	// keepsTop says that the ledger's top-level repo stays, so the tree's bins count for nothing.
	keepsTop bool

	// rows holds the tree's state of each repo, or the ledger's where that is newer.
	rows     map[layout.Repo]*ledger.Repo
	treeBins []ledger.Bin
	subdirs  map[string]*ledger.Subdir
	odd      map[ledger.FileKey]string
	// highest covers the tree, the ledger and the saved audit.
	highest highestVersions
	// immutable lists the tree's files that gc may one day delete.
	immutable []string
	// firstRoles lists the tree's roles of version 1.
	firstRoles  []string
	lostSecrets map[keys.Role]bool
	differences []Difference
	renewed     int
}

func planRecovery(ctx context.Context, p *txn.Publisher, id string, root *role.Role[role.Root], since *auditfile.Audit) (*recoveryPlan, error) {
	channel, err := existingChannel(ctx, p, id)
	if err != nil {
		return nil, err
	}
	plan := &recoveryPlan{
		Tx: p.Begin(txn.Rehearsal, channel), since: since, known: map[layout.Repo]*ledger.Repo{}, rows: map[layout.Repo]*ledger.Repo{},
		atHand: map[keys.Role][]*keys.Secret{}, highest: highestVersions{}, lostSecrets: map[keys.Role]bool{},
	}
	if err := plan.gather(ctx); err != nil {
		return nil, err
	}
	top, listed, err := plan.surveyTop(ctx, root)
	if err != nil {
		return nil, err
	}
	if err := plan.choose(ctx, layout.Top, top, nil); err != nil {
		return nil, err
	}
	plan.registrar, plan.keepsTop = plan.rows[layout.Top].Secrets.Registrar, plan.rows[layout.Top] == plan.known[layout.Top]
	if err := plan.chooseSubrepos(ctx, listed); err != nil {
		return nil, err
	}
	if plan.rows[layout.Catalog] == nil {
		return nil, fault.Verification.Errorf("the tree has no catalog")
	}
	return plan, plan.chooseSubdirs(ctx, listed[layout.DescriptionTarget])
}

// gather reads the secrets, the surviving ledger, and the names of the tree's files.
func (plan *recoveryPlan) gather(ctx context.Context) (err error) {
	for _, role := range keyring.Roles {
		if plan.atHand[role], err = plan.Secrets.All(ctx, role); err != nil {
			return err
		}
	}
	if plan.odd, err = plan.Ledger.OddFiles(ctx); err != nil {
		return err
	}
	if err := plan.FinishEarlierWrites(ctx); err != nil {
		return err
	}
	if err := plan.raiseToAudit(); err != nil {
		return err
	}
	err = plan.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		plan.known[row.Path] = row
		return nil
	})
	if err != nil {
		return err
	}
	return plan.Store.List(ctx, "", func(e store.Entry) error {
		role, version, versioned := layout.Versioned(e.Path)
		path, inRepo := layout.RepoOfFile(e.Path)
		// A file's name is not signed, so an absurd version in one must not be followed.
		if versioned && inRepo && version < 1<<40 {
			plan.highest.raise(path, role, version)
		}
		if versioned && inRepo && version == 1 {
			plan.firstRoles = append(plan.firstRoles, e.Path)
		}
		if versioned && role != metadata.ROOT || layout.ContentAddressed(e.Path) && !inRepo {
			plan.immutable = append(plan.immutable, e.Path)
		}
		return nil
	})
}

func (plan *recoveryPlan) differ(path layout.Repo, format string, args ...any) {
	plan.Record(func(*ledger.Commit) {
		plan.differences = append(plan.differences, Difference{path, fmt.Sprintf(format, args...)})
	})
}

func (plan *recoveryPlan) chooseSubrepos(ctx context.Context, listed map[string]subrepo.Target) error {
	all := map[layout.Repo]bool{layout.Catalog: true}
	for target := range listed {
		if path, ok := layout.RepoOfAnchor(target); ok {
			all[path] = true
		}
	}
	for _, path := range slices.Concat(slices.Collect(maps.Keys(plan.known)), slices.Collect(maps.Keys(plan.highest))) {
		all[path] = true
	}
	delete(all, layout.Top)
	top, err := plan.Unpack(plan.rows[layout.Top])
	if err != nil {
		return err
	}
	owned, err := txn.TargetsIn(top.Targets.Data)
	if err != nil {
		return err
	}
	errs, err := parallel.Map(ctx, txn.Workers(), slices.Sorted(maps.Keys(all)), func(_ context.Context, path layout.Repo) (error, error) {
		_, isOwned := owned[path.AnchorTarget()]
		return plan.chooseSubrepo(ctx, path, blobOf(listed[path.AnchorTarget()]), isOwned), nil
	})
	if err = errors.Join(err, txn.JoinSome(errs)); err != nil {
		return fmt.Errorf("%w\nnothing was adopted; restore those files from a mirror or a backup, and run recover again", err)
	}
	return nil
}

func (plan *recoveryPlan) chooseSubrepo(ctx context.Context, path layout.Repo, listed ledger.Blob, owned bool) error {
	found, err := plan.surveyFromAnchor(ctx, path, listed)
	if found == nil && err == nil {
		plan.differ(path, "not adopted: the top-level repo does not list it, and the tree has no whole copy under this channel's keys")
		return nil
	}
	var odd []ledger.FileKey
	if err == nil && path != layout.Catalog {
		found.Row.Owned = owned
		odd, err = surveyShards(ctx, plan.Tx, found)
	}
	switch {
	case err != nil && plan.known[path] != nil:
		plan.differ(path, "the ledger's state is kept: %v", err)
		found = nil
	case err != nil:
		return fmt.Errorf("%s: %w", path, err)
	}
	return plan.choose(ctx, path, found, odd)
}

// surveyFromAnchor never goes back to an anchor that the ledger has replaced,
// since that would undo a revocation. It returns nil if there is no anchor.
func (plan *recoveryPlan) surveyFromAnchor(ctx context.Context, path layout.Repo, listed ledger.Blob) (*txn.Repo, error) {
	if plan.keepsTop {
		listed = ledger.Blob{}
	}
	if plan.known[path] == nil {
		if listed.IsZero() {
			if listed = plan.ownFirstRoot(ctx, path); listed.IsZero() {
				return nil, nil
			}
			plan.differ(path, "signed with this channel's keys but not yet listed by the top-level repo; it will be")
		}
		return surveySubrepo(ctx, plan.Tx, path, listed)
	}
	known, err := plan.Unpack(plan.known[path])
	if err != nil {
		return nil, err
	}
	if own := ledger.BlobOf(known.Roots[0].Data); listed.IsZero() || listed == own {
		return surveySubrepo(ctx, plan.Tx, path, own)
	}
	found, err := surveySubrepo(ctx, plan.Tx, path, listed)
	if err == nil && found.Roots[0].Version <= known.Roots[0].Version {
		return nil, fmt.Errorf("the tree anchors it in root %d, and the ledger has moved its anchor to root %d", found.Roots[0].Version, known.Roots[0].Version)
	}
	return found, err
}

// ownFirstRoot covers a crash between writing a new sub-repo and listing it.
// The registrar's signature on the root then stands in for the bin's.
func (plan *recoveryPlan) ownFirstRoot(ctx context.Context, path layout.Repo) ledger.Blob {
	data, _ := plan.Tree.ReadStored(ctx, path.Role(metadata.ROOT, 1), txn.MaxRoleSize)
	root, err := role.Decode[role.Root](data)
	if err != nil {
		return ledger.Blob{}
	}
	registrar, err := plan.Secrets.Secret(ctx, keys.Registrar, plan.registrar)
	if complete, _ := plan.Tree.Exists(ctx, path.Timestamp()); err != nil || !complete {
		return ledger.Blob{}
	}
	if root.Verify(strict.Only(registrar.Derive(keys.Registrar, path.Name(plan.Channel.ID)).Public())) != nil {
		return ledger.Blob{}
	}
	return ledger.BlobOf(data)
}

func (plan *recoveryPlan) chooseSubdirs(ctx context.Context, description subrepo.Target) error {
	plan.subdirs = map[string]*ledger.Subdir{}
	for name, state := range plan.Channel.Subdirs {
		plan.subdirs[name] = &ledger.Subdir{Extra: state.Extra, Patch: state.Patch, CreatedAt: state.CreatedAt}
	}
	if row := plan.rows[layout.Catalog]; row != plan.known[layout.Catalog] {
		catalog, err := plan.Unpack(row)
		if err != nil {
			return err
		}
		found, err := surveySubdirs(ctx, plan.Tx, catalog)
		if err != nil {
			return err
		}
		for name, state := range found {
			if old := plan.subdirs[name]; old != nil && old.Patch != state.Patch {
				plan.differ(layout.Catalog, "the patch instructions of %s have changed", name)
			}
			plan.subdirs[name] = state
		}
	}
	described, err := role.CustomOf[role.Description](role.NewTarget(layout.DescriptionTarget, 0, description.SHA256, description.Custom))
	if err != nil || described.Format != layout.Format {
		return fault.Verification.Errorf("the tree is not described as format %d", layout.Format)
	}
	if described.BaseURL != plan.Config.BaseURL {
		plan.differ(layout.Top, "base_url is %q in the tree, and will become the config's %q", described.BaseURL, plan.Config.BaseURL)
	}
	for _, row := range plan.rows {
		for _, entry := range row.Shards {
			if plan.subdirs[entry.Subdir] == nil {
				plan.subdirs[entry.Subdir] = &ledger.Subdir{}
			}
		}
	}
	return nil
}
