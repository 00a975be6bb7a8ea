package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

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
	"github.com/tufshard/tufshard/subrepo/shard"
)

// LostSecret stands for the ID of a secret that recover could not find, or that is revoked.
const LostSecret = "(unknown)"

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
	indexes  map[string]shard.Index
	listing  Listing
	// owned has the offline-signed anchors.
	owned map[string]subrepo.Target
	// resign holds the packages whose rows have other shards than their targets list.
	resign map[layout.Repo]bool
	// rebuilt has the shards that were lost, by path.
	rebuilt              map[string][]byte
	unrecovered, restart []string
	revoked              []string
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
		listing: Listing{}, resign: map[layout.Repo]bool{}, rebuilt: map[string][]byte{},
		revoked: slices.Concat(channel.Revoked(), p.Secrets.Revoked()),
	}
	if err := plan.gather(ctx); err != nil {
		return nil, err
	}
	listed, err := plan.chooseTop(ctx, root)
	if err != nil {
		return nil, err
	}
	err = plan.chooseSubrepo(ctx, layout.Catalog, blobOf(listed[layout.Catalog.AnchorTarget()]), false, false)
	if err != nil || plan.rows[layout.Catalog] == nil {
		return nil, fmt.Errorf("the catalog: %w; copy its files back from a mirror or a backup", cmp.Or(err, fault.Verification.Errorf("the tree has none")))
	}
	if err := plan.surveyCatalog(ctx); err != nil {
		return nil, err
	}
	if err := plan.choosePackages(ctx, listed); err != nil {
		return nil, err
	}
	for _, row := range plan.rows {
		for _, entry := range row.Shards {
			plan.subdirs[entry.Subdir] = cmp.Or(plan.subdirs[entry.Subdir], &ledger.Subdir{})
		}
	}
	return plan, nil
}

// chooseTop settles on a top-level repo, and returns what it lists.
func (plan *recoveryPlan) chooseTop(ctx context.Context, root *role.Role[role.Root]) (map[string]subrepo.Target, error) {
	known := plan.known[layout.Top]
	top, listed, err := plan.surveyTop(ctx, root)
	if err == nil {
		if err := plan.readDescription(listed[layout.DescriptionTarget]); err != nil {
			return nil, err
		}
		err = plan.checkKeys(top, false)
	}
	// The ledger stands in for a tree that is of no use, unless that shows later work, which may be a revocation.
	if known != nil && errors.Is(err, fault.Verification) && root.Version <= known.Root().Version && plan.CheckNoNewerRoot(ctx, known) == nil &&
		(top != nil && top.Root().Version < known.Root().Version || plan.CheckNotAhead(ctx, layout.Top, known) == nil) {
		plan.differ(layout.Top, "the ledger's state is kept: %v", err)
		top, err = nil, nil
	}
	if err == nil {
		err = plan.choose(ctx, layout.Top, top, nil, false)
	}
	if err != nil {
		return nil, err
	}
	if plan.registrar, plan.keepsTop = plan.rows[layout.Top].Secrets.Registrar, plan.rows[layout.Top] == known; plan.keepsTop {
		return plan.listedInLedger(ctx)
	}
	return listed, nil
}

func (plan *recoveryPlan) listedInLedger(ctx context.Context) (map[string]subrepo.Target, error) {
	top, err := plan.Unpack(plan.rows[layout.Top])
	bins, binsErr := plan.Ledger.Bins(ctx, plan.Channel.Bins().Names())
	if err = cmp.Or(err, binsErr); err != nil {
		return nil, err
	}
	listed := map[string]subrepo.Target{}
	for _, role := range append(bins, ledger.Bin{Data: top.Targets.Data}) {
		targets, err := txn.TargetsIn(role.Data)
		if err != nil {
			return nil, err
		}
		maps.Copy(listed, targets)
	}
	return listed, nil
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
		if plan.listing.add(e.Path); versioned && inRepo && version < MaxVersion {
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

// noteBehind tells of files that anyone could have put back.
func (plan *recoveryPlan) noteBehind(r *txn.Repo, behind bool) {
	if behind {
		plan.outrunTimestamps(r.Row.Path)
		plan.differ(r.Row.Path, "its timestamp is missing, or names other files than the newest in the tree; those are taken: targets %d", r.Targets.Version)
	}
	if highest := slices.Max(append(plan.listing[r.Row.Path][metadata.ROOT], 0)); highest > r.Root().Version {
		plan.differ(r.Row.Path, "the tree has a file for root %d, but no signed chain past root %d", highest, r.Root().Version)
	}
}

// outrunTimestamps is for a repo whose newest timestamp is gone. A timestamp's version
// grows with each snapshot, and otherwise less than once a second.
func (plan *recoveryPlan) outrunTimestamps(path layout.Repo) {
	plan.Record(func(*ledger.Commit) {
		plan.highest.raise(path, metadata.TIMESTAMP, plan.highest[path][metadata.SNAPSHOT]+plan.Now.Unix())
	})
}

func (plan *recoveryPlan) choosePackages(ctx context.Context, listed map[string]subrepo.Target) error {
	all := map[layout.Repo]bool{}
	for target := range listed {
		if path, ok := layout.RepoOfAnchor(target); ok {
			all[path] = true
		}
	}
	for _, path := range slices.Concat(slices.Collect(maps.Keys(plan.known)), slices.Collect(maps.Keys(plan.highest))) {
		all[path] = true
	}
	for name := range plan.Channel.Unrecovered {
		all[layout.Package(name)] = true
	}
	for _, index := range plan.indexes {
		for _, entry := range index.Shards {
			all[layout.Package(entry.Name)] = true
		}
	}
	delete(all, layout.Top)
	delete(all, layout.Catalog)
	top, err := plan.Unpack(plan.rows[layout.Top])
	if err != nil {
		return err
	}
	if plan.owned, err = txn.TargetsIn(top.Targets.Data); err != nil {
		return err
	}
	paths := slices.Sorted(maps.Keys(all))
	for try := 1; len(paths) > 0; try++ {
		damaged := map[string]bool{}
		err := parallel.Each(ctx, txn.Workers(), paths, func(ctx context.Context, _ int, path layout.Repo) error {
			name, _ := path.PackageName()
			_, isOwned := plan.owned[path.AnchorTarget()]
			err := plan.chooseSubrepo(ctx, path, blobOf(listed[path.AnchorTarget()]), isOwned, try == 1)
			switch {
			case txn.IsDamage(err) && try == 1:
				plan.Record(func(*ledger.Commit) { damaged[name] = true })
			case errors.Is(err, fault.Verification):
				plan.differ(path, "NOT RECOVERED: %s", strings.TrimSuffix(err.Error(), "; repair the tree with 'tufshard reindex'"))
				plan.Record(func(*ledger.Commit) { plan.unrecovered = append(plan.unrecovered, name) })
			default:
				return err
			}
			return nil
		})
		if err == nil && len(damaged) > 0 {
			err = plan.rebuildShards(ctx, damaged)
		}
		if err != nil {
			return err
		}
		paths = nil
		for name := range damaged {
			paths = append(paths, layout.Package(name))
		}
	}
	return nil
}

// chooseSubrepo with mayRetry gives up on a file that is lost, for its caller to look for it.
func (plan *recoveryPlan) chooseSubrepo(ctx context.Context, path layout.Repo, listed ledger.Blob, owned, mayRetry bool) error {
	found, behind, err := plan.surveyFromAnchor(ctx, path, listed)
	if found == nil && err == nil {
		plan.differ(path, "not adopted: the top-level repo does not list it, and the tree has no whole copy under this channel's keys")
		return nil
	}
	var odd []ledger.FileKey
	var catalogSays string
	var resign bool
	if err == nil {
		err = plan.checkNothingLost(ctx, found, owned)
	}
	if err == nil && path != layout.Catalog {
		var entries map[string]ledger.Shard
		found.Row.Owned = owned
		if entries, err = entriesIn(found.Targets.Data); err == nil {
			catalogSays, resign, err = plan.heedCatalog(ctx, found, entries)
		}
		if err == nil {
			odd, err = surveyShards(ctx, plan.Tx, found, entries)
		}
	}
	if err == nil {
		err = plan.checkKeys(found, resign)
	}
	switch {
	case err != nil && (plan.known[path] == nil || !errors.Is(err, fault.Verification) || mayRetry && txn.IsDamage(err)):
		return err
	case err != nil:
		plan.differ(path, "the ledger's state is kept: %v", err)
		plan.outrunTimestamps(path)
		return plan.choose(ctx, path, nil, nil, false)
	case catalogSays != "":
		plan.differ(path, "%s", catalogSays)
	}
	plan.noteBehind(found, behind)
	return plan.choose(ctx, path, found, odd, resign)
}

// checkNothingLost tells of later work than a sub-repo's files show. Only an owner could sign that again.
func (plan *recoveryPlan) checkNothingLost(ctx context.Context, r *txn.Repo, owned bool) error {
	lost := plan.checkNamed(r, metadata.TARGETS, r.Targets.Version)
	if owned {
		return lost
	} else if lost != nil {
		plan.differ(r.Row.Path, "its newest records may be missing: %v", lost)
	}
	moved, err := takeLaterAnchor(ctx, plan.Tx, r)
	if moved {
		plan.differ(r.Row.Path, "the top-level repo was set back to an earlier anchor; root %d is taken", r.Roots[0].Version)
	}
	return err
}

// surveyFromAnchor never goes back to an anchor that the ledger has replaced,
// since that would undo a revocation. It returns nil if there is no anchor.
func (plan *recoveryPlan) surveyFromAnchor(ctx context.Context, path layout.Repo, listed ledger.Blob) (_ *txn.Repo, behind bool, _ error) {
	if plan.known[path] == nil {
		if listed.IsZero() {
			if listed = plan.ownFirstRoot(ctx, path); listed.IsZero() {
				return nil, false, nil
			}
			plan.differ(path, "signed with this channel's keys but not yet listed by the top-level repo; it will be")
		}
		return surveySubrepo(ctx, plan.Tx, plan.listing, path, listed)
	}
	known, err := plan.Unpack(plan.known[path])
	if err != nil {
		return nil, false, err
	}
	if own := ledger.BlobOf(known.Roots[0].Data); listed.IsZero() || listed == own || plan.keepsTop {
		return surveySubrepo(ctx, plan.Tx, plan.listing, path, own)
	}
	found, behind, err := surveySubrepo(ctx, plan.Tx, plan.listing, path, listed)
	if err == nil && found.Roots[0].Version <= known.Roots[0].Version {
		return nil, false, fault.Verification.Errorf("the tree anchors it in root %d, and the ledger has moved its anchor to root %d", found.Roots[0].Version, known.Roots[0].Version)
	}
	return found, behind, err
}

// ownFirstRoot covers a crash between writing a new sub-repo and listing it.
// The registrar's signature on the root then stands in for the bin's.
func (plan *recoveryPlan) ownFirstRoot(ctx context.Context, path layout.Repo) ledger.Blob {
	first := slices.Min(append(plan.listing[path][metadata.ROOT], MaxVersion))
	data, _ := plan.Tree.ReadStored(ctx, path.Role(metadata.ROOT, first), txn.MaxRoleSize)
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

// readDescription adds what the tree says has been revoked to what the ledger and this host know.
func (plan *recoveryPlan) readDescription(description subrepo.Target) error {
	described, err := describedBy(description)
	if err != nil || described.Format != layout.Format {
		return fault.Verification.Errorf("the tree is not described as format %d", layout.Format)
	}
	if described.BaseURL != plan.Config.BaseURL {
		plan.differ(layout.Top, "base_url is %q in the tree, and will become the config's %q", described.BaseURL, plan.Config.BaseURL)
	}
	plan.Channel.FirstRoot, plan.Channel.Floor = max(plan.Channel.FirstRoot, described.FirstRoot), max(plan.Channel.Floor, described.Floor)
	plan.revoked = append(plan.revoked, described.Revoked...)
	return nil
}
