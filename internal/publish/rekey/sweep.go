package rekey

import (
	"cmp"
	"context"
	"encoding/json/v2"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// sweep removes what a thief has put in the tree ahead of the ledger: later
// versions, other anchors, whole sub-repos and indexes. Clients would follow
// them, and they would stand in the way of the ledger's own next versions.
//
// The tree is listed before the ledger is read, so the work of other publishers is safe.
func sweep(ctx context.Context, p *txn.Publisher, outcome *Outcome) error {
	byRepo, hasNotices := map[layout.Repo][]string{}, false
	err := p.Store.List(ctx, "", func(e store.Entry) error {
		if repo, ok := layout.RepoOfFile(e.Path); ok {
			byRepo[repo] = append(byRepo[repo], e.Path)
		} else if isStockIndex(e.Path) {
			byRepo[""] = append(byRepo[""], e.Path)
		}
		hasNotices = hasNotices || e.Path == layout.Notices
		return nil
	})
	if err == nil {
		err = p.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
			byRepo[row.Path] = slices.Clip(byRepo[row.Path]) // even if the tree has nothing of it
			return nil
		})
	}
	channel, channelErr := p.Ledger.Channel(ctx)
	if err = cmp.Or(err, channelErr); err != nil {
		return err
	}
	if hasNotices && channel.Subdirs[layout.Noarch].Notices == nil {
		p.Warnf("%s is not signed, and conda shows it to users; delete it from the store unless it is your own", layout.Notices)
	}
	for name := range channel.Unrecovered {
		byRepo[layout.Package(name)] = slices.Clip(byRepo[layout.Package(name)])
	}
	return txn.InPages(p, "checking the tree", slices.Sorted(maps.Keys(byRepo)), ledger.RepoPage, func(page []layout.Repo) error {
		var overruled []string
		err := p.RunAlone(ctx, txn.Overruling, func(tx *txn.Tx) (err error) {
			overruled, err = sweepPage(ctx, tx, page, byRepo)
			return err
		})
		if err == nil {
			outcome.Overruled = union(outcome.Overruled, overruled)
		}
		return err
	})
}

func sweepPage(ctx context.Context, tx *txn.Tx, page []layout.Repo, byRepo map[layout.Repo][]string) (overruled []string, err error) {
	var deleted []string
	err = tx.EachRepo(ctx, page, func(repo layout.Repo, row *ledger.Repo) (err error) {
		foreign := slices.DeleteFunc(slices.Clone(byRepo[repo]), func(file string) bool { return repo == "" && writesIndex(tx, file) })
		if row != nil {
			if foreign, err = reclaim(ctx, tx, row, foreign); err != nil {
				return err
			}
		}
		name, isPackage := repo.PackageName()
		setBack := isPackage && slices.ContainsFunc(foreign, func(file string) bool { return listsOtherShards(ctx, tx, file, row) })
		if isPackage && row != nil && !setBack {
			present, err := tx.Tree.Exists(ctx, repo.Role(metadata.TARGETS, row.Targets.Version))
			if setBack = !present && len(foreign) == 0; err != nil {
				return err
			}
		}
		tx.Record(func(*ledger.Commit) {
			if deleted = append(deleted, foreign...); setBack {
				noteSetBack(tx, name)
			}
			for _, file := range foreign {
				if _, version, _ := layout.Versioned(file); row == nil && version < repair.MaxVersion {
					tx.Channel.Floor = max(tx.Channel.Floor, version)
				}
			}
		})
		return nil
	})
	// The bins still list what recover has left out, under keys that may be revoked.
	for _, repo := range page {
		if name, _ := repo.PackageName(); err == nil && tx.Channel.Unrecovered[name] != nil {
			delete(tx.Channel.Unrecovered, name)
			noteSetBack(tx, name)
			err = repair.Restart(ctx, tx, repo, tx.Channel.Floor)
		}
	}
	if overruled = slices.Clone(deleted); len(deleted) > 0 {
		tx.Commit.Pending.Deletes = [][]string{deleted}
	}
	for _, w := range tx.Commit.Pending.Writes {
		if !layout.Immutable(w.Path) {
			overruled = append(overruled, w.Path)
		}
	}
	if len(overruled) > 0 {
		tx.Journal("revoke", fmt.Sprintf("overruled %d files", len(overruled)))
	}
	return overruled, err
}

// noteSetBack keeps a name in the ledger, so that a revocation that is resumed still tells of it.
func noteSetBack(tx *txn.Tx, name string) {
	if rotation := tx.Channel.Rotation; rotation != nil {
		rotation.SetBack = union(rotation.SetBack, []string{name})
	}
}

// listsOtherShards reports whether a file is a targets role that may differ from the ledger's in more than its version.
func listsOtherShards(ctx context.Context, tx *txn.Tx, file string, row *ledger.Repo) bool {
	if role, _, _ := layout.Versioned(file); role != metadata.TARGETS || row == nil {
		return role == metadata.TARGETS
	}
	data, readErr := tx.Tree.ReadStored(ctx, file, trust.MaxRoleSize)
	theirs, theirErr := txn.TargetsIn(data)
	ours, err := release.ShardTargets(row.Shards)
	return cmp.Or(readErr, theirErr, err) != nil || !maps.EqualFunc(ours, theirs, func(a, b subrepo.Target) bool { return a.SHA256 == b.SHA256 })
}

// reclaim puts back a repo's timestamp and bundle, and returns the files that must go.
// Where this host can, it has the repo signed above those, so that clients that saw them follow.
func reclaim(ctx context.Context, tx *txn.Tx, row *ledger.Repo, files []string) (foreign []string, err error) {
	r, err := tx.Unpack(row)
	if err != nil {
		return nil, err
	}
	intact, err := tx.Tree.Holds(ctx, row.Path.Timestamp(), r.Timestamp.Data)
	if err == nil {
		foreign, err = overrule(ctx, tx, r, files)
	}
	if err != nil || intact && len(foreign) == 0 {
		return nil, err
	}
	switch fresh := r.HasSecret(ctx, keys.Freshness); {
	case row.Path != layout.Top && !row.Owned && fresh && r.HasSecret(ctx, keys.Registrar) && r.HasSecret(ctx, keys.Content):
		tx.Record(func(*ledger.Commit) {
			if rotation := tx.Channel.Rotation; rotation != nil {
				rotation.Released = union(rotation.Released, []layout.Repo{row.Path})
			}
		})
	case row.Path == layout.Top && fresh:
		return foreign, index.SignTop(ctx, tx, r, outrunBins(ctx, tx, r), txn.Roles{Snapshot: true})
	case row.Owned && fresh:
		err = r.Sign(ctx, txn.Roles{Snapshot: true}, nil)
		r.Save()
		return foreign, err
	}
	tx.Write(txn.PhaseTimestamps, row.Path.Timestamp(), r.Timestamp.Data)
	r.Save()
	return foreign, nil
}

// outrunBins returns the bins of which someone else has published later versions.
func outrunBins(ctx context.Context, tx *txn.Tx, top *txn.Repo) index.BinChanges {
	changes := index.BinChanges{}
	for _, name := range tx.Channel.Bins().Names() {
		if top.Row.Floors[name] > 0 && top.HasSecret(ctx, keys.Registrar) {
			changes[name] = nil
		}
	}
	return changes
}

// overrule returns those of a repo's files that are not the ledger's, and notes their versions as floors.
func overrule(ctx context.Context, tx *txn.Tx, r *txn.Repo, files []string) (foreign []string, err error) {
	newest := map[string]int64{metadata.ROOT: r.Root().Version, metadata.TARGETS: r.Targets.Version, metadata.SNAPSHOT: r.Snapshot.Version}
	if r.Row.Path == layout.Top {
		snapshot, err := role.Decode[role.Snapshot](r.Snapshot.Data)
		if err != nil {
			return nil, err
		}
		for file, entry := range snapshot.Signed.Meta {
			newest[strings.TrimSuffix(file, ".json")] = entry.Version
		}
	}
	floors := map[string]int64{}
	maps.Copy(floors, r.Row.Floors)
	raise := func(role string, version int64) {
		if version < repair.MaxVersion {
			floors[role] = max(floors[role], version)
		}
	}
	for _, file := range files {
		role, version, versioned := layout.Versioned(file)
		isAnchor := func(root ledger.Root) bool { return file == r.Row.Path.Anchor(ledger.BlobOf(root.Data).SHA256) }
		if versioned && version > newest[role] {
			raise(role, version)
			foreign = append(foreign, file)
		} else if layout.ContentAddressed(file) && !slices.ContainsFunc(r.Row.Roots, isAnchor) {
			// An anchor that its predecessor has not signed has no other name.
			data, err := tx.Tree.ReadStored(ctx, file, txn.MaxRoleSize)
			if err != nil {
				return nil, err
			}
			if version := claimedVersion(data); version > r.Root().Version {
				raise(metadata.ROOT, version)
			}
			foreign = append(foreign, file)
		}
	}
	data, err := tx.Tree.ReadStored(ctx, r.Row.Path.Timestamp(), txn.MaxRoleSize)
	if version := claimedVersion(data); version > r.Timestamp.Version {
		raise(metadata.TIMESTAMP, version)
	}
	r.Row.Floors = floors
	return foreign, err
}

// claimedVersion is the version that a role's file gives, or 0.
func claimedVersion(data []byte) int64 {
	var file struct {
		Signed struct {
			Version int64 `json:"version"`
		} `json:"signed"`
	}
	_ = json.Unmarshal(data, &file)
	return file.Signed.Version
}

// overruleNow is the sweep of one repo that is about to be signed. Its files go after this commit's writes.
func overruleNow(ctx context.Context, tx *txn.Tx, r *txn.Repo) (foreign []string, err error) {
	var files []string
	err = tx.Store.List(ctx, r.Row.Path.Dir(), func(e store.Entry) error {
		files = append(files, e.Path)
		return nil
	})
	if err == nil {
		foreign, err = overrule(ctx, tx, r, files)
	}
	// What is too high to be passed could be written by this very commit.
	foreign = slices.DeleteFunc(foreign, func(file string) bool {
		_, version, _ := layout.Versioned(file)
		return version >= repair.MaxVersion
	})
	tx.Commit.Pending.Deletes = append(tx.Commit.Pending.Deletes, foreign)
	return foreign, err
}

// isStockIndex reports whether conda, mamba or pixi would take a file for a subdir's index.
func isStockIndex(file string) bool {
	subdir, name := path.Split(file)
	stem, _, _ := strings.Cut(name, ".")
	return layout.CheckSubdir(strings.TrimSuffix(subdir, "/")) == nil && !layout.IsArchive(name) && !strings.Contains(name, "-") &&
		slices.Contains([]string{"repodata", "run_exports", "current_repodata", "repodata_shards", "repodata_shards_daily", "repodata_shards_weekly"}, stem)
}

func writesIndex(tx *txn.Tx, file string) bool {
	subdir := path.Dir(file)
	state := tx.Channel.Subdirs[subdir]
	if state == nil {
		return false
	}
	_, isIndex := index.Files(subdir, state)[file]
	return isIndex || tx.Config.RepodataJSON && slices.Contains(repodata.Paths(subdir), file)
}
